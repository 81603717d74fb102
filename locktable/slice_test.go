package locktable

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

func init() {
	// A grower adds rows for ever, and counts in the last.
	roles["grower"] = func(args []string) error {
		for n := proctest.Must(strconv.Atoi(args[1])); ; n += 1 + n/4 {
			rows, t, err := EmbedSlice[account](bg, args[0], n, allTracked)
			proctest.Must(0, err)
			proctest.Must(t.Of(&rows[n-1].Lock).Lock(bg, rwulock.Read))
			fmt.Println(n)
		}
	}
	roles["row writer"] = func(args []string) error {
		rows, t, err := EmbedSlice[account](bg, args[0], 0, allTracked)
		proctest.Must(0, err)
		proctest.Must(t.Of(&rows[len(rows)-1].Lock).Lock(bg, rwulock.Write))
		fmt.Println("holding")
		proctest.Hear()
		return nil
	}
}

func embeddedRows[T any](t *testing.T, path string, n int, o EmbedOptions) ([]T, *Table) {
	t.Helper()
	rows, table, err := EmbedSlice[T](bg, path, n, o)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, table.Close()) })
	return rows, table
}

func sliceError[T any](path string, n int) error {
	_, table, err := EmbedSlice[T](bg, path, n, allTracked)
	if err == nil {
		err = table.Close()
	}
	return err
}

func TestASliceGrowsWhileItIsInUse(t *testing.T) {
	path := dataPath(t)
	small, first := embeddedRows[account](t, path, 10, allTracked)
	h := proctest.Must(first.Of(&small[9].Lock).Lock(bg, rwulock.Write))
	small[9].Balance = 9
	for n := 11; n <= 300; n++ {
		require.NoError(t, sliceError[account](path, n))
	}
	var damage Damage
	large, second := embeddedRows[account](t, path, 1000, EmbedOptions{AllTracked: true, Repair: func(ctx context.Context, _ string) error {
		damage = DamageOf(ctx)
		return nil
	}})
	require.EqualValues(t, 9, large[9].Balance)
	_, ok, _ := second.Of(&large[9].Lock).TryLock(rwulock.Read)
	require.False(t, ok)
	require.NoError(t, h.Unlock())

	fewer, _ := embeddedRows[account](t, path, 5, allTracked)
	require.Equal(t, []int{5, 1000}, []int{len(fewer), first.Rows()})
	require.Equal(t, []Group{{Name: "Lock", Locks: 1000, Offset: 8, Stride: 16}}, first.Config().Groups)

	dead := proctest.Start(t, "row writer", path)
	dead.Expect("holding")
	status := proctest.Must(first.Status())
	require.Equal(t, "Lock 999", fmt.Sprint(status[0].Group, " ", status[0].Index))
	dead.Kill()
	require.ErrorIs(t, first.At("Lock", 999).Do(bg, rwulock.Read, noWork), ErrInconsistent)
	require.NoError(t, second.Of(&large[999].Lock).Do(bg, rwulock.Read, noWork))
	require.Equal(t, Damage{"Lock[999]", "Lock", 999, dead.Cmd.Process.Pid}, damage)
	require.EqualValues(t, 1, first.Stats()["Lock"].Recovered)
	require.NoError(t, proctest.Must(Open(bg, proctest.Must(SidePath(path)))).Close())
	require.Equal(t, 1000, first.Rows())
	require.ErrorIs(t, first.For("Lock", []byte("key")).Do(bg, rwulock.Read, noWork), errors.ErrUnsupported)
}

func TestASliceRefusesWhatItCannotBe(t *testing.T) {
	path := dataPath(t)
	require.ErrorIs(t, sliceError[account](path, 0), fs.ErrNotExist)
	require.ErrorIs(t, sliceError[account](path, -1), ErrConfig)
	require.ErrorContains(t, sliceError[book](path, 1<<19), "with 17 locks in each there can be 493447")
	require.NoFileExists(t, path)

	require.NoError(t, sliceError[account](path, 4))
	before := proctest.Must(os.ReadFile(path))
	type longer struct {
		Balance int64
		Lock    rwulock.Lock
		More    int64
	}
	for _, err := range []error{sliceError[longer](path, 8), sliceError[book](path, 1), embedError[[4]account](path, allTracked)} {
		require.ErrorIs(t, err, ErrMismatch)
	}
	require.Equal(t, before, proctest.Must(os.ReadFile(path)))
}

func TestACopyOfASliceInUseIsAdopted(t *testing.T) {
	path := dataPath(t)
	books, table := embeddedRows[book](t, path, 3, allTracked)
	h := proctest.Must(table.Of(&books[2].Accounts[7].Lock).Lock(bg, rwulock.Write))
	copied, other := embeddedRows[book](t, fileWith(t, proctest.Must(os.ReadFile(path))), 0, allTracked)
	require.NoError(t, h.Unlock())
	require.Len(t, copied, 3)
	require.ErrorContains(t, other.Of(&copied[2].Accounts[7].Lock).Do(bg, rwulock.Read, noWork), "Accounts.Lock[7][2]: read lock: guarded data may be")
	require.NoError(t, other.Of(&copied[2].Accounts[6].Lock).Do(bg, rwulock.Read, noWork))
}

func TestAKillDuringGrowthHarmsNothing(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 20 {
		path := dataPath(t)
		rows, table := embeddedRows[account](t, path, 2, allTracked)
		rows[0].Balance = 5
		h := proctest.Must(table.Of(&rows[0].Lock).Lock(bg, rwulock.Write))
		child := proctest.Start(t, "grower", path, "3")
		reached := proctest.Must(strconv.Atoi(child.Line()))
		time.Sleep(time.Duration(random.Int64N(int64(10 * time.Millisecond))))
		child.Kill()

		require.GreaterOrEqual(t, table.Rows(), reached)
		grown, again := embeddedRows[account](t, path, 2*table.Rows(), allTracked)
		require.NoError(t, h.Unlock())
		for i := range grown {
			require.NoError(t, again.Of(&grown[i].Lock).Do(bg, rwulock.Write, noWork))
		}
		require.EqualValues(t, 5, grown[0].Balance)
	}
}

// A word that an open had looked at would have been cleared.
func TestOpeningMillionsOfRowsTouchesNone(t *testing.T) {
	const n = 1<<20 + 1
	path := dataPath(t)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	rows, table := embeddedRows[withLock[int64]](t, path, n, allTracked)
	require.NoError(t, rows[n/2].Lock.ReadLock(bg))
	require.NoError(t, table.Close())
	rows, table = embeddedRows[withLock[int64]](t, path, n+1, allTracked)
	runtime.ReadMemStats(&after)
	require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(n))
	require.Equal(t, 1, rows[n/2].Lock.State().Readers())
	require.NoError(t, table.Of(&rows[n].Lock).Do(bg, rwulock.Write, noWork))
}

func TestTheLocksOfAGrownSliceKeepTheirOrder(t *testing.T) {
	path := dataPath(t)
	require.NoError(t, sliceError[book](path, 1))
	books, table := embeddedRows[book](t, path, 2, allTracked)
	require.Negative(t, table.Of(&books[1].Lock).lock().Compare(table.Of(&books[0].Accounts[0].Lock).lock()))
}
