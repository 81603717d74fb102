package offheap_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
	"github.com/seglock/seglock/yield"
)

var (
	bg    = context.Background()
	roles = map[string]proctest.Role{
		"creator": func([]string) error {
			for {
				f := proctest.Must(offheap.Create(proctest.Hear(), 1<<20))
				fmt.Println(errors.Join(proctest.Must(f.LockAt(0)).ReadLock(bg), proctest.Must(f.LockAt(1<<20-8)).ReadLock(bg)))
			}
		},
	}
)

func TestMain(m *testing.M) { proctest.Main(m, roles) }

// tempPath is in a folder that is removed once closed files have been unmapped.
func tempPath(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "locks")
	t.Cleanup(runtime.GC)
	return path
}

func create(t *testing.T, size int64) (*offheap.File, string) {
	t.Helper()
	path := tempPath(t)
	f := proctest.Must(offheap.Create(path, size))
	t.Cleanup(func() { require.NoError(t, f.Close()) })
	return f, path
}

func TestLocksAtAnyAlignedOffset(t *testing.T) {
	const size = 64<<10 + 16
	f, path := create(t, size)
	view := proctest.Must(offheap.OpenReadOnly(path))
	defer view.Close()
	for _, off := range []int64{0, 4088, 4096, 16376, 16384, 65528, 65536, size - 8} {
		require.NoError(t, proctest.Must(f.LockAt(off)).WriteLock(bg))
		require.True(t, proctest.Must(view.StateAt(off)).WriteLocked())
	}
	for off, want := range map[int64]error{4: rwulock.ErrMisaligned, 9: rwulock.ErrMisaligned, -8: rwulock.ErrOutOfRange, size: rwulock.ErrOutOfRange, 1 << 32: rwulock.ErrOutOfRange} {
		_, err := f.LockAt(off)
		require.ErrorIs(t, err, want)
		require.ErrorContains(t, err, path)
	}
	_, err := view.LockAt(0)
	require.ErrorIs(t, err, offheap.ErrReadOnly)
}

func TestPastFourGiB(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("the file would not be sparse")
	}
	const off = 1<<32 + 8
	path := tempPath(t)
	require.NoError(t, errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, off+8)))
	f, err := offheap.Open(path)
	if math.MaxInt == math.MaxInt32 {
		require.ErrorContains(t, err, "32-bit address space")
		return
	}
	require.NoError(t, err)
	defer f.Close()
	require.NoError(t, proctest.Must(f.LockAt(off)).ReadLock(bg))
	require.Zero(t, proctest.Must(f.StateAt(8)))
	file, b := proctest.Must(os.Open(path)), []byte{0}
	defer file.Close()
	proctest.Must(file.ReadAt(b, off))
	require.Equal(t, []byte{1}, b)
}

func TestShortFilesAreRefusedOrGrown(t *testing.T) {
	for _, content := range []string{"", "a", "1234567"} {
		path := tempPath(t)
		require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
		_, err := offheap.Open(path)
		require.ErrorIs(t, err, offheap.ErrShortFile)
		f := proctest.Must(offheap.Create(path, 20))
		require.Equal(t, append([]byte(content), make([]byte, 20-len(content))...), f.Bytes())
		_, err = f.LockAt(16)
		require.ErrorIs(t, err, rwulock.ErrOutOfRange)
		require.NoError(t, f.Close())

		f = proctest.Must(offheap.Create(path, 8))
		require.Len(t, f.Bytes(), 20)
		require.NoError(t, f.Close())
	}
}

func TestBadArguments(t *testing.T) {
	path := tempPath(t)
	_, err := offheap.Open(path)
	require.ErrorIs(t, err, os.ErrNotExist)
	_, err = offheap.Create(path, 7)
	require.ErrorIs(t, err, rwulock.ErrOutOfRange)
	require.NoFileExists(t, path)
	_, err = offheap.OpenReadOnly(t.TempDir())
	require.ErrorContains(t, err, "not a regular file")
	_, err = offheap.Anonymous(0)
	require.ErrorIs(t, err, rwulock.ErrOutOfRange)
}

func TestAnonymous(t *testing.T) {
	f := proctest.Must(offheap.Anonymous(64))
	require.NoError(t, proctest.Must(f.LockAt(56)).UpdateLock(bg))
	require.EqualValues(t, 0x40, f.Bytes()[59])
	require.NoError(t, errors.Join(f.Check(), f.Close()))
}

func TestRacingCreatorsZeroNothing(t *testing.T) {
	dir := t.TempDir()
	var creators []*proctest.Child
	for range 4 {
		creators = append(creators, proctest.Start(t, "creator"))
	}
	for round := range 30 {
		path := filepath.Join(dir, fmt.Sprint(round))
		for _, c := range creators {
			c.Tell(path)
		}
		for _, c := range creators {
			c.Expect("<nil>")
		}
		f := proctest.Must(offheap.OpenReadOnly(path))
		require.Equal(t, 4, proctest.Must(f.StateAt(0)).Readers())
		require.Equal(t, 4, proctest.Must(f.StateAt(1<<20-8)).Readers())
		require.NoError(t, f.Close())
	}
}

func TestCloseEndsWaitsAndKeepsHolds(t *testing.T) {
	f, path := create(t, 64)
	l := proctest.Must(f.LockAt(0))
	require.NoError(t, errors.Join(l.ReadLock(bg), l.UpdateLock(bg)))
	var waits sync.WaitGroup
	for _, call := range []func(context.Context) error{
		l.Upgrade, l.UpdateLock, l.UpdateLock, l.WriteLock, l.WriteLock, l.With(yield.Scheduler(), timeout.Limit{}).WriteLock,
	} {
		waits.Go(func() { assert.ErrorIs(t, call(bg), offheap.ErrClosed) })
	}
	proctest.Until(t, "three have registered", func() bool { return l.State().Waiters() >= 3 })
	require.NoError(t, f.Close())
	view := proctest.Must(offheap.OpenReadOnly(path))
	defer view.Close()
	require.Equal(t, rwulock.State(1<<30|1), proctest.Must(view.StateAt(0)))
	waits.Wait()

	runtime.GC()
	require.NoError(t, errors.Join(l.DowngradeUpdateToRead(), l.ReadUnlock(), l.ReadUnlock(), f.Close()))
	for _, try := range []func() (bool, error){l.TryReadLock, l.TryUpdateLock, l.TryWriteLock, l.TryUpgrade, l.TryUpgradeReadToUpdate, l.TryUpgradeReadToWrite} {
		ok, err := try()
		require.False(t, ok)
		require.ErrorIs(t, err, offheap.ErrClosed)
	}
	_, lockErr := f.LockAt(0)
	_, stateErr := f.StateAt(0)
	for _, err := range []error{l.Read(bg, nil), l.Update(bg, nil), l.Write(bg, nil), f.Check(), lockErr, stateErr} {
		require.ErrorIs(t, err, offheap.ErrClosed)
	}
	require.Nil(t, f.Bytes())
	require.Zero(t, proctest.Must(view.StateAt(0)))
}

func TestCloseRacingWithUse(t *testing.T) {
	for range 50 {
		f, path := create(t, 64)
		var users sync.WaitGroup
		for range 3 {
			l := proctest.Must(f.LockAt(0))
			users.Go(func() {
				err := l.WriteLock(bg)
				for ; err == nil; err = l.WriteLock(bg) {
					assert.NoError(t, l.WriteUnlock())
				}
				assert.ErrorIs(t, err, offheap.ErrClosed)
			})
		}
		runtime.Gosched()
		users.Go(func() { assert.NoError(t, f.Close()) })
		require.NoError(t, f.Close())
		users.Wait()
		require.Equal(t, make([]byte, 64), proctest.Must(os.ReadFile(path)))
	}
}

func TestManyFilesCloseAndCanBeDeleted(t *testing.T) {
	dir := t.TempDir()
	for i := range 50 {
		path := filepath.Join(dir, fmt.Sprint(i))
		f, view := proctest.Must(offheap.Create(path, 64)), proctest.Must(offheap.OpenReadOnly(path))
		require.NoError(t, errors.Join(f.Close(), view.Close(), os.Remove(path)))
	}
}
