package compat

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/testkit/proctest"
)

func TestASparseMapOnAFullDisk(t *testing.T) {
	proctest.WithMounts(t, func() {
		dir, ctx := t.TempDir(), t.Context()
		proctest.Mount(t, "tmpfs", dir, "tmpfs", 0, "size=1m")
		path, filler := filepath.Join(dir, "map.cm3"), filepath.Join(dir, "filler")
		zeros, source := make([]byte, 20_000), openSample(t, "wide-slots")
		require.NoError(t, source.Put(ctx, long(-1), zeros[:9000]))
		proctest.Must(source.Snapshot(ctx, path, SnapshotOptions{}))
		m, before := mustOpen(t, OpenTracked, path), readFile(t, path)
		require.ErrorIs(t, os.WriteFile(filler, make([]byte, 1<<20), 0o600), unix.ENOSPC)

		require.ErrorIs(t, m.Put(ctx, long(-2), zeros), mapped.ErrFault)
		require.ErrorIs(t, m.Put(ctx, long(-1), bytes.Repeat([]byte{1}, 9000)), mapped.ErrFault)
		require.ErrorIs(t, m.Modify(ctx, long(-1), func([]byte) error { return nil }), mapped.ErrFault)
		_, err := m.Get(ctx, long(-1), nil)
		require.ErrorIs(t, err, mapped.ErrFault)
		for _, err = range m.All(ctx) {
			require.ErrorIs(t, err, mapped.ErrFault)
		}
		_, err = Verify(ctx, path, VerifyOptions{})
		require.ErrorContains(t, err, "no space left")
		requireFree(t, m)
		require.True(t, bytes.Equal(before, readFile(t, path)))

		require.NoError(t, os.Remove(filler))
		require.NoError(t, m.Put(ctx, long(-2), zeros))
		requireSound(t, path)
	})
}
