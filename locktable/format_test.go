package locktable

import (
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/proctest"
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
