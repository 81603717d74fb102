package proctest

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

const mountsVariable = "SEGLOCK_TEST_MOUNTS"

// WithMounts runs the rest of a top-level test in a process with a mount namespace of
// its own, and skips it where none can be made.
func WithMounts(t *testing.T, rest func()) {
	t.Helper()
	if os.Getenv(mountsVariable) != "" {
		rest()
		return
	}
	cmd := Command("", "-test.v", "-test.run=^"+t.Name()+"$")
	cmd.Env = append(cmd.Env, mountsVariable+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	out, err := cmd.CombinedOutput()
	if errors.Is(err, os.ErrPermission) || err == nil && bytes.Contains(out, []byte("--- SKIP")) {
		t.Skipf("cannot mount: %v %s", err, out)
	}
	require.NoError(t, err, "%s", out)
	require.Contains(t, string(out), "--- PASS: "+t.Name())
}

// Mount mounts until the test ends, within [WithMounts].
func Mount(t *testing.T, source, target, kind string, flags uintptr, options string) {
	t.Helper()
	if err := unix.Mount(source, target, kind, flags, options); err != nil {
		t.Skipf("cannot mount %s: %v", kind, err)
	}
	t.Cleanup(func() { _ = unix.Unmount(target, unix.MNT_DETACH) }) // the test may have done so
}

// Overlay mounts an overlay of root/lower at root/merged, and returns that path. It can
// be mounted again after it was unmounted.
func Overlay(t *testing.T, root string) string {
	t.Helper()
	for _, name := range []string{"lower", "upper", "work", "merged"} {
		require.NoError(t, os.MkdirAll(filepath.Join(root, name), 0o755))
	}
	merged := filepath.Join(root, "merged")
	Mount(t, "overlay", merged, "overlay", 0, strings.ReplaceAll("lowerdir=@/lower,upperdir=@/upper,workdir=@/work", "@", root))
	return merged
}

// LeasableDir is t.TempDir, except that it avoids an overlay, as in a container, where
// the kernel cannot prove that a file is unused.
func LeasableDir(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	var vol unix.Statfs_t
	require.NoError(t, unix.Statfs(dir, &vol))
	if uint32(vol.Type) != unix.OVERLAYFS_SUPER_MAGIC {
		return dir
	}
	parent := Must(os.MkdirTemp("/dev/shm", "seglock")) //nolint:usetesting // t.TempDir cannot be told where
	t.Cleanup(func() { require.NoError(t, os.RemoveAll(parent)) })
	dir = filepath.Join(parent, "dir")
	require.NoError(t, os.Mkdir(dir, 0o755))
	return dir
}

// AsUser has a command from [Command] run as another user, with these groups of which
// the first is the primary one. It skips the test unless that is possible.
func AsUser(t *testing.T, cmd *exec.Cmd, uid uint32, groups ...uint32) *exec.Cmd {
	t.Helper()
	if os.Getuid() != 0 || os.Getenv("SEGLOCK_TEST_EXEC") != "" {
		t.Skip("only root, and no emulator, can start a process as another user")
	}
	cmd.Path = "/proc/self/exe" // its folder is closed to others
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: groups[0], Groups: groups}}
	return cmd
}

// OpenToAll makes a folder of t.TempDir like /tmp.
func OpenToAll(t *testing.T, dir string) {
	t.Helper()
	require.NoError(t, os.Chmod(filepath.Dir(dir), 0o755))
	require.NoError(t, os.Chmod(dir, 0o777|os.ModeSticky))
}
