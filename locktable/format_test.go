package locktable

import (
	"bytes"
	"compress/gzip"
	"io"
	"os"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

// The files in testdata were written by the first release of their format. Never
// write them again: every later release has to open them as they are.

var version1 = Config{Owners: 4, Groups: []Group{
	{Name: "barging", Locks: 2}, {Name: "fair", Locks: 1, Order: Fair}, {Name: "offen für Java", Locks: 3, Outsiders: true},
}}

func TestVersion1Opens(t *testing.T) {
	// It was closed cleanly, after a writer of barging[1] had been killed.
	table := proctest.Must(Create(bg, fileWith(t, proctest.Must(os.ReadFile("testdata/v1.locks"))), version1))
	defer table.Close()
	require.Equal(t, version1, table.Config())
	require.Equal(t, []Status{{Group: "barging", Index: 1, Inconsistent: true}}, proctest.Must(table.Status()))
	require.EqualValues(t, 1, table.Stats()["barging"].Recovered)
	require.EqualValues(t, 4864, proctest.Must(table.Offset("offen für Java", 0)))
	o := proctest.Must(table.NewOwner())
	defer o.Close()
	l := proctest.Must(o.LockAt("fair", 0))
	require.EqualValues(t, uint64(0x0123456789abcdef), l.Variable())
	require.NoError(t, l.Write(bg, nothing))
}

func TestVersion1InUseIsUnderstood(t *testing.T) {
	// It was copied while one process held the update lock of fair[0] and another waited to write.
	table := proctest.Must(OpenReadOnly(fileWith(t, proctest.Must(os.ReadFile("testdata/v1-in-use.locks")))))
	defer table.Close()
	status := proctest.Must(table.Status())[2]
	require.Equal(t, "fair", status.Group)
	require.True(t, status.Inconsistent)
	require.Equal(t, []rwulock.Mode{rwulock.Update, rwulock.Write}, []rwulock.Mode{status.Holders[0].Mode, status.Waiters[0].Mode})
}

func TestVersion1IsReadWithoutAChangeAndThenMigrated(t *testing.T) {
	for _, name := range []string{"testdata/v1.locks", "testdata/v1-in-use.locks"} {
		before := proctest.Must(os.ReadFile(name))
		path := fileWith(t, before)
		view := proctest.Must(OpenReadOnly(path))
		marked := len(proctest.Must(view.Status()))
		require.NoError(t, view.Close())
		require.Equal(t, before, proctest.Must(os.ReadFile(path)))

		table := proctest.Must(Open(bg, path))
		require.Len(t, proctest.Must(table.Status()), marked)
		require.NoError(t, table.Close())
		require.EqualValues(t, 2, proctest.Must(os.ReadFile(path))[8])
	}
}

func TestVersion2Opens(t *testing.T) {
	// It was created as version1 is, and "added" came later. It was closed cleanly, after
	// writers of the name "alice" and of added[1] had been killed, and a wait had run out.
	packed := proctest.Must(gzip.NewReader(bytes.NewReader(proctest.Must(os.ReadFile("testdata/v2.locks.gz")))))
	table := proctest.Must(Open(bg, fileWith(t, proctest.Must(io.ReadAll(packed)))))
	defer table.Close()
	require.Equal(t, slices.Concat(version1.Groups, []Group{{Name: "added", Locks: 2}}), table.Config().Groups)
	all := proctest.Must(table.Status())
	require.Equal(t, []Status{{Group: "added", Index: 1, Inconsistent: true}, {Index: all[1].Index, Name: "alice", Inconsistent: true}}, all)
	require.Equal(t, []uint64{1, 1, 1}, []uint64{table.Stats()["added"].Recovered, table.Stats()[""].Recovered, table.Stats()[""].TimedOut})
	require.EqualValues(t, 4864, proctest.Must(table.Offset("offen für Java", 0)))
	require.EqualValues(t, uint64(0x0123456789abcdef), proctest.Must(proctest.Must(table.NewOwner()).LockAt("added", 0)).Variable())
	require.ErrorIs(t, table.Do(bg, rwulock.Read, []string{"alice"}, noWork), ErrInconsistent)
	require.NoError(t, table.Do(bg, rwulock.Write, []string{"bob"}, noWork))
}

func TestVersion3Opens(t *testing.T) {
	// It was closed cleanly, after a writer of the name "alice" had been killed.
	packed := proctest.Must(gzip.NewReader(bytes.NewReader(proctest.Must(os.ReadFile("testdata/v3.locks.gz")))))
	table := proctest.Must(Open(bg, fileWith(t, proctest.Must(io.ReadAll(packed)))))
	defer table.Close()
	require.ErrorIs(t, table.Do(bg, rwulock.Read, []string{"alice"}, noWork), ErrInconsistent)
	require.NoError(t, table.Do(bg, rwulock.Write, []string{"bob"}, noWork))
}
