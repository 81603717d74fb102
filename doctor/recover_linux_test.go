package doctor

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

var briefly = RecoverOptions{Observation: 10 * time.Millisecond}

func TestMain(m *testing.M) {
	proctest.Main(m, map[string]proctest.Role{
		"tracked reader": func(args []string) error {
			m := proctest.Must(compat.OpenTracked(context.Background(), args[0]))
			return proctest.Must(m.Segment(0)).Read(context.Background(), announce)
		},
		"outsider": func(args []string) error { // which takes no file lock
			table := proctest.Must(locktable.OpenReadOnly(args[0]))
			at := proctest.Must(table.Offset("shared", 1))
			mem := proctest.Must(proctest.Must(mapped.Open(args[0], mapped.Options{})).Map(0, at+8))
			return proctest.Must(rwulock.At(mem, at)).Read(context.Background(), announce)
		},
	})
}

func announce() error {
	fmt.Println("held")
	proctest.Hear()
	return nil
}

func holder(t *testing.T, role, path string) *proctest.Child {
	c := proctest.Start(t, role, path)
	c.Expect("held")
	return c
}

func mustOpen(t *testing.T, path string) *File {
	f, err := Open(t.Context(), path)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, f.Close()) })
	return f
}

func newMap(t *testing.T) string {
	path := filepath.Join(proctest.LeasableDir(t), "map.cm3")
	require.NoError(t, os.WriteFile(path, proctest.Must(os.ReadFile("../fixtures/maps/long-long.cm3")), 0o644))
	return path
}

// leaveReader leaves an untracked read lock on segment 0, and returns the open map.
func leaveReader(t *testing.T, path string) *compat.Map {
	m := proctest.Must(compat.Open(t.Context(), path))
	require.NoError(t, proctest.Must(m.Segment(0)).ReadLock(t.Context()))
	return m
}

func TestOutsiderOfATable(t *testing.T) {
	path := filepath.Join(proctest.LeasableDir(t), "app.locks")
	table := proctest.Must(locktable.Create(t.Context(), path, locktable.Config{Groups: []locktable.Group{
		{Name: "own"}, {Name: "shared", Locks: 2, Outsiders: true},
	}}))
	require.NoError(t, table.Close())
	f, c := mustOpen(t, path), holder(t, "outsider", path)

	r := proctest.Must(f.Recover(t.Context(), briefly))
	assert.Contains(t, r.InUse, fmt.Sprint("process ", c.Cmd.Process.Pid))
	assert.Empty(t, r.Actions)
	assert.Len(t, r.Remaining, 1)

	c.Kill()
	r = proctest.Must(f.Recover(t.Context(), briefly))
	assert.Equal(t, []Action{{LockID{"shared", 1}, "shared[1]", stateOf(1), "a read lock", "", false}}, r.Actions)
	assert.Empty(t, proctest.Must(f.Inspect(t.Context(), 0)).Locks)
}

func TestFileLockKeepsRecoveryOut(t *testing.T) {
	path := newMap(t)
	f, m := mustOpen(t, path), leaveReader(t, path)
	defer m.Close()
	assert.Equal(t, rescue.InUseByLock, proctest.Must(f.Recover(t.Context(), briefly)).InUse)
	assert.Equal(t, 1, proctest.Must(m.Segment(0)).State().Readers())
}

func TestSuspectIsForgottenOnceCleared(t *testing.T) {
	path := newMap(t)
	holder(t, "tracked reader", path).Kill()
	// For all that the table knows, Chronicle's recovery has run since.
	f := mustOpen(t, path)
	require.Len(t, proctest.Must(f.Inspect(t.Context(), briefly.Observation)).Locks[0].Suspects, 1)
	assert.Empty(t, proctest.Must(f.Recover(t.Context(), briefly)).Remaining)

	defer leaveReader(t, path).Close()
	now := proctest.Must(f.Inspect(t.Context(), briefly.Observation)).Locks[0]
	assert.Equal(t, 1, now.State.Readers())
	assert.Empty(t, now.Suspects)
}

func TestSideTableByItsOwnName(t *testing.T) {
	path := newMap(t)
	c := holder(t, "tracked reader", path)
	r := proctest.Must(mustOpen(t, path+".seglock").Inspect(t.Context(), briefly.Observation))
	assert.Equal(t, []Party{{c.Cmd.Process.Pid, rwulock.Read, false}}, r.Locks[0].Holders)
	assert.True(t, r.FileLocked)
}

func TestReplacedOrClosedFile(t *testing.T) {
	path := newMap(t)
	f := mustOpen(t, path)
	require.NoError(t, os.Rename(newMap(t), path))
	_, err := f.Recover(t.Context(), briefly)
	assert.ErrorIs(t, err, mapped.ErrReplaced)
	require.NoError(t, f.Close())
	_, err = f.Inspect(t.Context(), 0)
	assert.ErrorIs(t, err, mapped.ErrClosed)
}

func TestTheCallersOwnHoldStays(t *testing.T) {
	for name, hold := range map[string]func(path string) rwulock.Locker{
		"closed map": func(path string) rwulock.Locker {
			m := leaveReader(t, path)
			require.NoError(t, m.Close())
			return proctest.Must(m.Segment(0))
		},
		"offheap": func(path string) rwulock.Locker {
			file := proctest.Must(offheap.Open(path))
			t.Cleanup(func() { assert.NoError(t, file.Close()) })
			lock := proctest.Must(file.LockAt(mustOpen(t, path).site.Map.SegmentAt(0)))
			require.NoError(t, lock.ReadLock(t.Context()))
			return lock
		},
	} {
		t.Run(name, func(t *testing.T) {
			path := newMap(t)
			lock := hold(path)
			r := proctest.Must(mustOpen(t, path).Recover(t.Context(), briefly))
			assert.Contains(t, r.InUse, "the calling process")
			assert.Empty(t, r.Actions)
			assert.NoError(t, lock.ReadUnlock())
		})
	}
}

func TestEarlierCallsAreNoObstacle(t *testing.T) {
	path := newMap(t)
	f := mustOpen(t, path)
	require.NoError(t, f.Run(t.Context(), exec.Command("sh", "-c", ":"), RunOptions{Mode: rwulock.Read, Locks: []LockID{{compat.SegmentGroup, 1}}}))
	for range 2 {
		require.NoError(t, leaveReader(t, path).Close()) // and dropped, so nothing can release it
		r := proctest.Must(f.Recover(t.Context(), briefly))
		assert.Empty(t, r.InUse)
		assert.Len(t, r.Actions, 1)
	}
}

func TestMendRunsUnderTheDeadHoldersLock(t *testing.T) {
	for _, left := range []rwulock.State{1 << 31, 1 << 30} {
		path := filepath.Join(t.TempDir(), "data")
		require.NoError(t, os.WriteFile(path, compat.AppendLong(make([]byte, 8), int64(left)), 0o600))
		file := proctest.Must(offheap.Open(path))
		defer file.Close()
		lock, f := proctest.Must(file.LockAt(8)), proctest.Must(OpenWord(path, 8))
		defer f.Close()
		mended, failure := 0, errors.New("cannot mend")
		o := RepairOptions{Observation: time.Millisecond, Mend: func(context.Context, LockID) error {
			assert.True(t, lock.State().WriteLocked())
			mended++
			return failure
		}}
		assert.Len(t, proctest.Must(f.Repair(t.Context(), o)).Remaining, 1)
		o.Force = true
		_, err := f.Repair(t.Context(), o)
		assert.ErrorIs(t, err, failure)
		assert.False(t, proctest.Must(lock.TryReadLock()))
		failure = nil
		assert.Empty(t, proctest.Must(f.Repair(t.Context(), o)).Remaining)
		assert.Equal(t, 2, mended)
		assert.Zero(t, lock.State())
	}
}
