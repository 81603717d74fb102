package locktable_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/offheap"
)

// What happens to a table's file: it is deleted, replaced, shared, inherited, remounted.

var oneLock = locktable.Config{Owners: 8, Groups: []locktable.Group{{Name: "g"}}}

func init() {
	// It creates the table, and then does as it is told.
	locktable.AddRole("file user", func(args []string) error {
		ctx := context.Background()
		table, err := locktable.Create(ctx, args[0], oneLock)
		if fmt.Println(err); err != nil {
			return nil //nolint:nilerr // it is the answer
		}
		lock := proctest.Must(proctest.Must(table.NewOwner()).LockAt("g", 0))
		for {
			switch proctest.Hear() {
			case "read":
				fmt.Println(lock.ReadLock(ctx))
			case "write":
				fmt.Println(lock.WriteLock(ctx))
			case "heir":
				cmd := exec.Command("sleep", "60")
				if err := errors.Join(table.Inherit(cmd), cmd.Start()); err != nil {
					return err
				}
				fmt.Println(cmd.Process.Pid)
			}
		}
	})
}

func fileUser(t *testing.T, path string, calls ...string) *proctest.Child {
	t.Helper()
	c := proctest.Start(t, "file user", path)
	c.Expect("<nil>")
	for _, call := range calls {
		require.Equal(t, "<nil>", c.Ask(call))
	}
	return c
}

func tablePath(t *testing.T) string { return filepath.Join(t.TempDir(), "app.locks") }

func created(t *testing.T, path string) *locktable.Table {
	t.Helper()
	table, err := locktable.Create(t.Context(), path, oneLock)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, table.Close()) })
	return table
}

func lockIn(t *testing.T, table *locktable.Table) *locktable.Lock {
	t.Helper()
	owner := proctest.Must(table.NewOwner())
	t.Cleanup(func() { require.NoError(t, owner.Close()) })
	return proctest.Must(owner.LockAt("g", 0))
}

func requireNotCreated(t *testing.T, path string) {
	t.Helper()
	_, err := locktable.Create(t.Context(), path, oneLock)
	require.ErrorIs(t, err, offheap.ErrReplaced)
	require.ErrorContains(t, err, "processes still use it")
}

func TestDeletedTableIsNotCreatedAnewWhileItHasUsers(t *testing.T) {
	path := tablePath(t)
	link := filepath.Join(t.TempDir(), "link")
	require.NoError(t, os.Symlink(path, link))
	writer := fileUser(t, link, "write") // creates the link's target
	require.NoError(t, os.Remove(path))
	requireNotCreated(t, path)
	requireNotCreated(t, link)
	require.NoFileExists(t, path)
	created(t, path+"2")

	require.NoError(t, os.Remove(link))
	requireNotCreated(t, link)
	require.NoError(t, os.WriteFile(path, nil, 0o600))
	requireNotCreated(t, path)

	writer.Kill()
	require.NoError(t, lockIn(t, created(t, path)).WriteLock(t.Context()))
}

func TestUsersOfADeletedTableGoOn(t *testing.T) {
	path := tablePath(t)
	table := created(t, path)
	first, second := lockIn(t, table), lockIn(t, table)
	require.NoError(t, table.Check())
	require.NoError(t, first.WriteLock(t.Context()))
	require.NoError(t, os.Remove(path))
	require.ErrorIs(t, table.Check(), offheap.ErrReplaced)

	longerThanTheNameCheck, cancel := context.WithTimeout(t.Context(), 1100*time.Millisecond)
	defer cancel()
	require.ErrorIs(t, second.WriteLock(longerThanTheNameCheck), context.DeadlineExceeded)
	require.NoError(t, first.WriteUnlock())
	require.NoError(t, second.WriteLock(t.Context()))
	require.NoError(t, table.Inherit(exec.Command("true")))

	require.NoError(t, table.Close())
	requireNotCreated(t, path) // a closed table's hold still counts
}

func TestDeletedSideTable(t *testing.T) {
	foreign := filepath.Join(t.TempDir(), "data")
	require.NoError(t, os.WriteFile(foreign, make([]byte, 8), 0o600))
	table := proctest.Must(locktable.Beside(t.Context(), foreign, oneLock))
	require.NoError(t, os.Remove(proctest.Must(locktable.SidePath(foreign))))
	require.ErrorIs(t, table.Check(), offheap.ErrReplaced)
	_, err := locktable.Beside(t.Context(), foreign, oneLock)
	require.ErrorIs(t, err, offheap.ErrReplaced)
	require.NoError(t, table.Close())
	require.NoError(t, proctest.Must(locktable.Beside(t.Context(), foreign, oneLock)).Close())
}

func TestReplacedTableRefusesAcquires(t *testing.T) {
	for name, replace := range map[string]func(path string){
		"renamed over": func(path string) {
			require.NoError(t, created(t, path+".new").Close())
			require.NoError(t, os.Rename(path+".new", path))
		},
		"in a new folder": func(path string) {
			require.NoError(t, os.RemoveAll(filepath.Dir(path)))
			require.NoError(t, os.Mkdir(filepath.Dir(path), 0o700))
			created(t, path)
		},
	} {
		path := tablePath(t)
		table := created(t, path)
		holder, waiter := lockIn(t, table), lockIn(t, table)
		require.NoError(t, holder.WriteLock(t.Context()))
		replace(path)
		require.ErrorIs(t, table.Check(), offheap.ErrReplaced, name)
		require.ErrorIs(t, waiter.WriteLock(t.Context()), offheap.ErrReplaced, name)
		require.NoError(t, holder.WriteUnlock(), name)
		_, err := holder.TryReadLock()
		require.ErrorIs(t, err, offheap.ErrReplaced, name)
		require.ErrorIs(t, table.Check(), offheap.ErrReplaced, name)
		require.NoError(t, lockIn(t, created(t, path)).WriteLock(t.Context()), name)
	}
}

func TestPathThatClimbsOutOfALinkedFolder(t *testing.T) {
	inner, link := filepath.Join(t.TempDir(), "inner"), filepath.Join(t.TempDir(), "link")
	require.NoError(t, os.Mkdir(inner, 0o700))
	require.NoError(t, os.Symlink(inner, link))
	t.Chdir(link)
	require.NoError(t, created(t, "../app.locks").Check())
	require.NoError(t, created(t, link+"/../app.locks").Check())
}

func TestHeirKeepsHoldsAndNameButCannotWrite(t *testing.T) {
	path := tablePath(t)
	lock := lockIn(t, created(t, path))
	parent := fileUser(t, path, "read")
	pid := proctest.Must(strconv.Atoi(parent.Ask("heir")))
	heir := proctest.Must(os.FindProcess(pid))
	t.Cleanup(func() { _ = heir.Kill() })
	parent.Kill()

	inherited := 0
	for _, fd := range proctest.Must(filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))) {
		if target, _ := os.Readlink(fd); target == path {
			inherited++
			require.Zero(t, proctest.Must(os.Lstat(fd)).Mode()&0o200, "the link's mode is that of the descriptor")
		}
	}
	require.Positive(t, inherited)
	table := created(t, path)
	require.NoError(t, table.Recover(t.Context()))
	require.False(t, proctest.Must(lock.TryWriteLock()))
	require.NoError(t, heir.Kill())
	require.NoError(t, lock.WriteLock(t.Context()))

	path = tablePath(t)
	parent = fileUser(t, path, "write")
	last := proctest.Must(os.FindProcess(proctest.Must(strconv.Atoi(parent.Ask("heir")))))
	t.Cleanup(func() { _ = last.Kill() })
	parent.Kill()
	table = created(t, path) // with no other user, which is when a table is tidied
	require.False(t, proctest.Must(lockIn(t, table).TryReadLock()))
	require.NoError(t, table.Close())
	require.NoError(t, os.Remove(path))
	requireNotCreated(t, path)
}

func TestModeLetsASecondUserIn(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o022))
	path := tablePath(t)
	proctest.OpenToAll(t, filepath.Dir(path))
	shared := oneLock
	for _, shared.Mode = range []fs.FileMode{0o444, 0o666 | fs.ModeSetuid, 0o4666} {
		_, err := locktable.Create(t.Context(), path, shared)
		require.ErrorIs(t, err, locktable.ErrConfig)
	}
	for _, shared.Mode = range []fs.FileMode{0o666, 0o600} { // the second finds the file
		require.NoError(t, proctest.Must(locktable.Create(t.Context(), path, shared)).Close())
		require.Equal(t, fs.FileMode(0o666), proctest.Must(os.Stat(path)).Mode())
	}
	require.Len(t, proctest.Must(os.ReadDir(filepath.Dir(path))), 1)

	other := proctest.Run(t, proctest.AsUser(t, proctest.Command("file user", path), 65534, 65534))
	other.Expect("<nil>")
	require.Equal(t, "<nil>", other.Ask("read"))
	require.False(t, proctest.Must(lockIn(t, created(t, path)).TryWriteLock()))
}

func TestTableSurvivesTheRemountOfAnOverlay(t *testing.T) {
	proctest.WithMounts(t, func() {
		root := t.TempDir()
		proctest.Mount(t, "tmpfs", root, "tmpfs", 0, "")
		merged := proctest.Overlay(t, root)
		path := filepath.Join(merged, "app.locks")
		device := func() string { return fmt.Sprint(proctest.Must(os.Stat(path)).Sys().(*syscall.Stat_t).Dev) }
		idle := fileUser(t, path)
		require.NoError(t, idle.Cmd.Process.Signal(syscall.SIGTERM))
		require.Error(t, idle.Wait())

		for before := device(); device() == before; proctest.Overlay(t, root) {
			require.NoError(t, unix.Unmount(merged, 0))
			proctest.Mount(t, "tmpfs", t.TempDir(), "tmpfs", 0, "") // takes the number
		}
		table := created(t, path)
		require.Empty(t, proctest.Must(table.Status()))
		require.NoError(t, lockIn(t, table).WriteLock(t.Context()))
	})
}

// Whoever marked the table as in use may have died before that reached the disk.
func TestFirstUserAlwaysSyncs(t *testing.T) {
	path := tablePath(t)
	fileUser(t, path).Kill()
	file := proctest.Must(os.OpenFile(path, os.O_RDWR, 0))
	defer file.Close()
	// A page that no opener changes shows whether the file was synced.
	page := int64(os.Getpagesize())
	at := (proctest.Must(file.Stat()).Size()/page + 1024) * page
	proctest.Must(file.WriteAt([]byte{0}, at))
	dirty := func() bool {
		var stat unix.Cachestat_t
		if err := unix.Cachestat(uint(file.Fd()), &unix.CachestatRange{Off: uint64(at), Len: 1}, &stat, 0); err != nil {
			t.Skip("the kernel does not tell which pages are dirty:", err)
		}
		return stat.Dirty > 0
	}
	if !dirty() {
		t.Skip("this file system shows no dirty pages")
	}
	created(t, path)
	require.False(t, dirty())
}
