package offheap_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
)

func init() {
	roles["writer"] = func(args []string) error {
		l := proctest.Must(proctest.Must(offheap.Open(args[0])).LockAt(0))
		return l.Write(bg, func() error { proctest.Hear(); return nil })
	}
	// It has a mount namespace of its own, so the volume ends with it.
	roles["cramped"] = func(args []string) error {
		if err := syscall.Mount("tmpfs", args[0], "tmpfs", 0, "size=64k"); err != nil {
			fmt.Println("no volume:", err)
			return nil
		}
		proctest.Must(offheap.Create(filepath.Join(args[0], "fits"), 48<<10))
		_, err := offheap.Create(filepath.Join(args[0], "does not"), 48<<10)
		fmt.Println(err)
		return nil
	}
}

func TestFullDiskIsAnErrorAtCreation(t *testing.T) {
	_, path := create(t, 1<<20)
	require.GreaterOrEqual(t, proctest.Must(os.Stat(path)).Sys().(*syscall.Stat_t).Blocks*512, int64(1<<20))

	cmd := proctest.Command("cramped", t.TempDir())
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	proctest.Must(cmd.StdinPipe()) // a child ends when its input does
	out, err := cmd.Output()
	if len(out) == 0 && os.IsPermission(err) || bytes.HasPrefix(out, []byte("no volume")) {
		t.Skip("this user may not mount a small volume")
	}
	require.Contains(t, string(out), "no space left on device")
}

func TestTruncationKillsHoldersAndWaiters(t *testing.T) {
	f, path := create(t, 4096)
	holder := proctest.Start(t, "writer", path)
	proctest.Until(t, "it holds", func() bool { return proctest.Must(f.StateAt(0)).WriteLocked() })
	waiter := proctest.Start(t, "writer", path)
	proctest.Until(t, "it waits", func() bool { return proctest.Must(f.StateAt(0)).Waiters() == 1 })
	require.NoError(t, os.Truncate(path, 0))
	require.ErrorIs(t, f.Check(), offheap.ErrShortFile)
	holder.Tell("release")
	require.ErrorContains(t, holder.Wait(), "SIGBUS")
	require.ErrorContains(t, waiter.Wait(), "SIGBUS")
}

func TestReplacementIsDetectable(t *testing.T) {
	f, path := create(t, 64)
	require.NoError(t, f.Check())
	require.NoError(t, os.Remove(path))
	require.ErrorIs(t, f.Check(), offheap.ErrReplaced)
	require.NoError(t, proctest.Must(offheap.Create(path, 64)).Close())
	require.ErrorIs(t, f.Check(), offheap.ErrReplaced)
}

func TestClosedFileIsUnmappedWithItsLastLock(t *testing.T) {
	path := tempPath(t)
	mapped := func() bool {
		runtime.GC()
		return bytes.Contains(proctest.Must(os.ReadFile("/proc/self/maps")), []byte(path))
	}
	f := proctest.Must(offheap.Create(path, 64))
	l := proctest.Must(f.LockAt(0))
	require.NoError(t, f.Close())
	require.True(t, mapped())
	require.Zero(t, l.State())
	proctest.Until(t, "it is unmapped", func() bool { return !mapped() })
}

func TestFIFOIsRefused(t *testing.T) {
	path := tempPath(t)
	require.NoError(t, syscall.Mkfifo(path, 0o600))
	_, err := offheap.OpenReadOnly(path)
	require.ErrorContains(t, err, "not a regular file")
}

func TestCreateMode(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o022))
	for mode, want := range map[os.FileMode]os.FileMode{0: 0o644, 0o660: 0o660, 0o666: 0o666} {
		path := tempPath(t)
		require.NoError(t, proctest.Must(offheap.CreateMode(path, 8, mode)).Close())
		require.NoError(t, proctest.Must(offheap.CreateMode(path, 8, 0o600)).Close())
		require.Equal(t, want, proctest.Must(os.Stat(path)).Mode())
	}
	path := tempPath(t)
	_, err := offheap.CreateMode(path, 8, 0o444)
	require.ErrorIs(t, err, os.ErrInvalid)
	require.NoFileExists(t, path)
}
