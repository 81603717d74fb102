package sparse

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/testkit/proctest"
)

// requireUnflushedPagesAreCopied returns how many steps the copy took.
func requireUnflushedPagesAreCopied(t *testing.T, dir string) (steps int) {
	const size, at = 16 * step, 9*step + 5
	f := proctest.Must(mapped.Open(filepath.Join(dir, "original"), mapped.Options{Create: true}))
	defer f.Close()
	require.NoError(t, f.OS().Truncate(size))
	proctest.Must(f.Map(0, size))[at] = 7

	path := filepath.Join(t.TempDir(), "copy")
	c := proctest.Must(NewCopy(f.OS(), path))
	defer c.Discard()
	for off := int64(0); off < size; steps++ {
		off = proctest.Must(c.Step(off, size, func([]byte, int64) {}))
	}
	require.NoError(t, c.Publish(size))
	require.EqualValues(t, 7, proctest.Must(os.ReadFile(path))[at])
	require.EqualValues(t, block, c.Written())
	return steps
}

func TestMain(m *testing.M) {
	proctest.Main(m, map[string]proctest.Role{"passthrough": func(args []string) error {
		_, err := fs.Mount(args[1], proctest.Must(fs.NewLoopbackRoot(args[0])), &fs.Options{MountOptions: fuse.MountOptions{
			DirectMountStrict: true, DisabledCapabilities: fuse.CAP_PASSTHROUGH, // which would bypass FUSE's own cache
		}})
		fmt.Println(err)
		proctest.Hear()
		return nil
	}})
}

func TestHolesOnFUSEAreRead(t *testing.T) {
	proctest.WithMounts(t, func() {
		dir := t.TempDir()
		if refusal := proctest.Start(t, "passthrough", t.TempDir(), dir).Line(); refusal != "<nil>" {
			t.Skip("cannot mount FUSE:", refusal)
		}
		defer func() { require.NoError(t, unix.Unmount(dir, unix.MNT_DETACH)) }()
		requireUnflushedPagesAreCopied(t, dir)
	})
}

func TestHolesOnTmpfsAreSkipped(t *testing.T) {
	proctest.WithMounts(t, func() {
		dir := t.TempDir()
		proctest.Mount(t, "tmpfs", dir, "tmpfs", 0, "")
		require.Equal(t, 3, requireUnflushedPagesAreCopied(t, dir))
	})
}
