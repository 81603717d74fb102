package locktable

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

type account struct {
	Balance int64
	Lock    rwulock.Lock
}

type book struct {
	Lock     rwulock.Lock
	Accounts [16]account
}

var allTracked = EmbedOptions{AllTracked: true}

func init() {
	roles["bookkeeper"] = func(args []string) error {
		b, t, err := Embed[book](bg, args[0], EmbedOptions{AllTracked: args[1] == "true"})
		proctest.Must(0, err)
		proctest.Must(t.Of(&b.Lock).Lock(bg, rwulock.Read))
		proctest.Must(t.Of(&b.Accounts[7].Lock).Lock(bg, rwulock.Write))
		b.Accounts[7].Balance = -1
		fmt.Println("holding")
		proctest.Hear()
		return nil
	}
}

func bookkeeper(t *testing.T, path string, allTracked bool) *proctest.Child {
	c := proctest.Start(t, "bookkeeper", path, fmt.Sprint(allTracked))
	c.Expect("holding")
	return c
}

func embedded[T any](t *testing.T, path string, o EmbedOptions) (*T, *Table) {
	t.Helper()
	v, table, err := Embed[T](bg, path, o)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, table.Close()) })
	return v, table
}

func embedError[T any](path string, o EmbedOptions) error {
	_, table, err := Embed[T](bg, path, o)
	if err == nil {
		err = table.Close()
	}
	return err
}

func dataPath(t *testing.T) string { return filepath.Join(t.TempDir(), "data") }

func TestEmbeddedLocksSurviveAKill(t *testing.T) {
	for _, survivor := range []bool{true, false} {
		path := dataPath(t)
		dead := bookkeeper(t, path, true)
		if !survivor {
			dead.Kill()
		}
		b, table := embedded[book](t, path, allTracked)
		a := &b.Accounts[7]
		require.Equal(t, survivor, a.Lock.State().WriteLocked(), "the lock is the struct's own eight bytes")
		dead.Kill()
		require.NoError(t, table.Of(&b.Lock).Do(bg, rwulock.Write, noWork))
		require.NoError(t, table.Of(&b.Accounts[6].Lock).Do(bg, rwulock.Write, noWork))
		require.ErrorIs(t, table.Of(&a.Lock).Do(bg, rwulock.Read, noWork), ErrInconsistent)
		require.EqualValues(t, -1, a.Balance)
		require.NoError(t, table.Recover(bg)) // a recovery wakes the waiters before it frees the records

		var repaired string
		again, healing := embedded[book](t, path, EmbedOptions{AllTracked: true, Repair: func(_ context.Context, name string) error {
			repaired, a.Balance = name, 0
			return nil
		}})
		require.NoError(t, healing.Of(&again.Accounts[7].Lock).Do(bg, rwulock.Read, noWork))
		require.Equal(t, "Accounts.Lock[7]", repaired)
		require.Zero(t, again.Accounts[7].Balance)
		require.Empty(t, proctest.Must(table.Status()))
	}
}

func TestEmbeddedLocksOpenToOthersAreOnlyReported(t *testing.T) {
	path := dataPath(t)
	b, table := embedded[book](t, path, EmbedOptions{})
	require.NoError(t, b.Lock.ReadLock(bg))
	bookkeeper(t, path, false).Kill()
	require.NoError(t, table.Recover(bg))
	require.Equal(t, 1, b.Lock.State().Readers())
	require.True(t, b.Accounts[7].Lock.State().WriteLocked())
	require.ErrorIs(t, embedError[book](path, allTracked), ErrMismatch)
}

func TestEmbeddedDataCopiedAloneIsMarkedWhereItWasWritten(t *testing.T) {
	path := dataPath(t)
	bookkeeper(t, path, true)
	_, table := embedded[book](t, copyOf(t, path), allTracked)
	require.Equal(t, []Status{{Group: "Accounts.Lock", Index: 7, Inconsistent: true}}, proctest.Must(table.Status()))
}

func TestEmbedRefusesASecondSideTable(t *testing.T) {
	path := dataPath(t)
	bookkeeper(t, path, true)
	require.NoError(t, os.Link(path, path+"2"))
	before := proctest.Must(os.ReadFile(path))
	require.ErrorContains(t, embedError[book](path+"2", allTracked), "another side table")
	require.Equal(t, before, proctest.Must(os.ReadFile(path)))
}

func TestEmbedRefusesTypesWithPointers(t *testing.T) {
	type with[T any] struct {
		Lock  rwulock.Lock
		Field [2]struct{ inner T }
	}
	path := dataPath(t)
	for _, embed := range []func(string, EmbedOptions) error{
		embedError[with[string]], embedError[with[[]byte]], embedError[with[*int]], embedError[with[map[int]int]],
		embedError[with[error]], embedError[with[func()]], embedError[with[chan int]],
	} {
		err := embed(path, allTracked)
		require.ErrorIs(t, err, ErrConfig)
		require.ErrorContains(t, err, "Field: inner: ")
	}
	require.ErrorContains(t, embedError[[8]int64](path, allTracked), "has no rwulock.Lock")
	require.NoFileExists(t, path)
}

func TestEmbedLeavesOtherDataAlone(t *testing.T) {
	content := []byte("somebody's letter, which is no book")
	path := fileWith(t, content)
	require.ErrorIs(t, embedError[book](path, allTracked), ErrMismatch)
	require.Equal(t, content, proctest.Must(os.ReadFile(path)))
	require.NoFileExists(t, path+".seglock")
}

func TestEmbeddedTypeMayGrowAtItsEnd(t *testing.T) {
	type longer struct {
		Lock     rwulock.Lock
		Accounts [16]account
		Grid     [2][3]rwulock.Lock
		Pairs    [5]struct{ Ends [2]rwulock.Lock }
	}
	type shifted struct {
		Count int64
		book
		Lock rwulock.Lock
	}
	path := dataPath(t)
	bookkeeper(t, path, true)
	b, table := embedded[longer](t, path, allTracked)
	require.EqualValues(t, -1, b.Accounts[7].Balance)
	for name, field := range map[string]*rwulock.Lock{"Grid[1][2]": &b.Grid[1][2], "Pairs.Ends[1][4]": &b.Pairs[4].Ends[1]} {
		require.Equal(t, name, table.Of(field).String())
		require.NoError(t, table.Of(field).Do(bg, rwulock.Write, func(Hold) error {
			require.True(t, field.State().WriteLocked())
			return nil
		}))
	}
	require.NoError(t, embedError[book](path, allTracked))
	require.ErrorIs(t, embedError[shifted](path, allTracked), ErrMismatch)
}

func TestEmbedStartsAfreshOnceTheDataIsDeleted(t *testing.T) {
	path := dataPath(t)
	bookkeeper(t, path, true).Kill()
	require.NoError(t, errors.Join(os.WriteFile(path+"2", nil, 0o600), os.Rename(path+"2", path)))
	_, table := embedded[account](t, path, allTracked)
	require.Empty(t, proctest.Must(table.Status()))
}

func TestEmbedNeverTakesDataForALock(t *testing.T) {
	type before struct {
		Mu   rwulock.Lock
		N, M uint64
	}
	type moved struct {
		N, M uint64
		Lock rwulock.Lock
	}
	type reused struct {
		Mu, Second rwulock.Lock
		M          uint64
	}
	path := dataPath(t)
	v, _ := embedded[before](t, path, allTracked)
	v.N = 12345
	require.ErrorContains(t, embedError[moved](path, allTracked), "field N has 8 bytes at offset 0")
	require.ErrorContains(t, embedError[reused](path, allTracked), "has data where")

	letter := []byte("24 bytes of other data..")
	foreign := fileWith(t, letter)
	require.ErrorIs(t, embedError[before](foreign, allTracked), ErrMismatch)
	require.NoError(t, proctest.Must(Beside(bg, foreign, Config{Groups: []Group{{Name: "g", Offset: 16}}})).Close())
	require.ErrorIs(t, embedError[rwulock.Lock](foreign, allTracked), ErrMismatch)
	require.Equal(t, letter, proctest.Must(os.ReadFile(foreign)))
}
