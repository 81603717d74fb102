package compat

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
)

func TestLiveCopyUpIsNoticed(t *testing.T) {
	jvm.Require(t)
	proctest.WithMounts(t, func() {
		root := t.TempDir()
		proctest.Mount(t, "tmpfs", root, "tmpfs", 0, "")
		require.NoError(t, os.Mkdir(filepath.Join(root, "lower"), 0o755))
		require.NoError(t, os.WriteFile(filepath.Join(root, "lower", "map.cm3"), sampleBytes(t, "long-long"), 0o644))
		path := filepath.Join(proctest.Overlay(t, root), "map.cm3")
		stale := mustOpen(t, OpenReadOnly, path)
		require.NoError(t, stale.Check())

		p := jvm.Start(t)
		p.Do("open", path)
		p.Do("lock", duelKey, "read", "lock")
		require.ErrorIs(t, stale.Check(), offheap.ErrReplaced)
		live := mustOpen(t, OpenReadOnly, path)
		require.EqualValues(t, 1, live.SegmentFor(long(duelKey)).State())
		p.Do("lock", duelKey, "close")
		require.NoError(t, live.Check())
	})
}

func TestLiveRecoveryThroughANoatimeMount(t *testing.T) {
	jvm.Require(t)
	proctest.WithMounts(t, func() {
		path, other := samplePath(t, "long-long"), t.TempDir()
		proctest.Mount(t, filepath.Dir(path), other, "", unix.MS_BIND, "")
		require.NoError(t, unix.Mount("", other, "", unix.MS_REMOUNT|unix.MS_BIND|unix.MS_NOATIME, ""))
		killHolding(t, path, "View")
		p := jvm.Start(t)
		p.Do("recover", filepath.Join(other, filepath.Base(path)))
		p.Do("lock", duelKey, "read", "lock")
		requireJavaKeepsItsRead(t, p, path)
	})
}
