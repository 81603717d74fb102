package locktable

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

func TestBesideTheFirstRelease(t *testing.T) {
	old := proctest.BuildAgainst(t, "c343563", "testdata/released")
	run := func(t *testing.T, path string) *proctest.Child { return proctest.Run(t, exec.Command(old, path)) }

	t.Run("table", func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "locks")
		holder := run(t, path)
		holder.Expect("holding")
		pid, before := holder.Cmd.Process.Pid, proctest.Must(os.ReadFile(path))
		_, err := Create(bg, path, testConfig)
		require.ErrorIs(t, err, ErrOldUsers)
		view := proctest.Must(OpenReadOnly(path))
		defer view.Close()
		require.Equal(t, Status{Group: "barging", Index: 1, State: 1 << 31, Holders: []Party{{pid, rwulock.Write, false}}}, proctest.Must(view.Status())[1])
		require.Equal(t, before, proctest.Must(os.ReadFile(path)))

		// An outsider holds a word throughout.
		raw, at := proctest.Must(offheap.Open(path)), proctest.Must(view.Offset("open", 0))
		defer raw.Close()
		require.NoError(t, proctest.Must(raw.LockAt(at)).ReadLock(bg))
		holder.Kill()
		table := proctest.Must(Create(bg, path, testConfig))
		require.NoError(t, raw.Check(), "the file keeps its inode and its length")
		require.Equal(t, at, proctest.Must(table.Offset("open", 0)))
		want := []Status{
			{Group: "barging", Index: 1, Inconsistent: true}, {Group: "fair", Index: 1, Inconsistent: true},
			{Group: "open", State: 1}, {Group: "open", Index: 1, State: 1 << 31, Suspects: []Party{{pid, rwulock.Write, true}}},
		}
		require.Equal(t, want, proctest.Must(table.Status()))
		require.Equal(t, want, proctest.Must(view.Status()))
		require.EqualValues(t, 42, proctest.Must(proctest.Must(table.NewOwner()).LockAt("fair", 1)).Variable())
		require.NoError(t, errors.Join(table.Do(bg, rwulock.Write, []string{"alice"}, noWork), table.Close()))

		migrated := proctest.Must(os.ReadFile(path))
		require.Regexp(t, "^true .*newer format: version 2", run(t, path).Line())
		require.Equal(t, migrated, proctest.Must(os.ReadFile(path)))
	})

	t.Run("side table", func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "foreign.data")
		require.NoError(t, os.WriteFile(path, make([]byte, 64), 0o600))
		c := Config{Groups: []Group{{Name: "open", Locks: 4, Offset: 8, Stride: 16}}}
		holder := run(t, path)
		holder.Expect("holding")
		_, err := Beside(bg, path, c)
		require.ErrorIs(t, err, ErrOldUsers)
		holder.Kill()
		table, pid := proctest.Must(Beside(bg, path, c)), holder.Cmd.Process.Pid
		defer table.Close()
		require.Equal(t, []Status{
			{Group: "open", State: 1, Suspects: []Party{{pid, rwulock.Read, true}}},
			{Group: "open", Index: 1, State: 1 << 31, Suspects: []Party{{pid, rwulock.Write, true}}},
		}, proctest.Must(table.Status()))
		require.Regexp(t, "^true ", run(t, path).Line())
	})

	t.Run("new table", func(t *testing.T) {
		require.Regexp(t, "^true .*newer format: version 3", run(t, newFixture(t, Config{}).path).Line())
	})
}
