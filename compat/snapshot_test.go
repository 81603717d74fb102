package compat

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

func requireNothingAt(t *testing.T, path string) {
	t.Helper()
	left, err := os.ReadDir(filepath.Dir(path))
	require.NoError(t, err)
	require.Empty(t, left)
}

func TestSnapshotIsTheFileWithNobodyInIt(t *testing.T) {
	for _, name := range sampleNames(t) {
		t.Run(name, func(t *testing.T) {
			m, ctx, path := openSample(t, name), t.Context(), newPath(t)
			global, last := proctest.Must(m.GlobalLock()), segmentAt(m, m.Header().Segments-1)
			m.data.Mem[sizeWordAt+3] |= 0x80 // a recovery is waiting
			require.NoError(t, global.WriteLock(ctx))
			require.NoError(t, last.ReadLock(ctx))

			var seen []int64
			stats, err := m.Snapshot(ctx, path, SnapshotOptions{Progress: func(done, total int64) {
				require.Equal(t, done < total, last.State().UpdateLocked())
				seen = append(seen, done)
			}})
			require.NoError(t, err)
			require.NoError(t, global.WriteUnlock())
			require.NoError(t, last.ReadUnlock())

			require.Equal(t, sampleBytes(t, name), readFile(t, path))
			require.EqualValues(t, len(sampleBytes(t, name)), stats.Size)
			require.IsIncreasing(t, seen)
			require.Equal(t, stats.Size, seen[len(seen)-1])
			require.Len(t, proctest.Must(os.ReadDir(filepath.Dir(path))), 1)
			require.Equal(t, proctest.Must(m.file.OS().Stat()).Mode(), proctest.Must(os.Stat(path)).Mode())
		})
	}
}

func TestAFailedSnapshotLeavesNoFileAndNoLock(t *testing.T) {
	for name, open := range lockingOpeners {
		t.Run(name, func(t *testing.T) {
			m, ctx, path := mustOpen(t, open, samplePath(t, "long-long")), t.Context(), newPath(t)
			fails := func(ctx context.Context, o SnapshotOptions, want error) string {
				t.Helper()
				_, err := m.Snapshot(ctx, path, o)
				require.ErrorIs(t, err, want)
				requireNothingAt(t, path)
				return err.Error()
			}
			stuck := func(int64, int64) {
				proctest.Until(t, "the segments are released", func() bool { return segmentAt(m, 3).State() == 0 })
			}

			fails(ctx, SnapshotOptions{MaxHold: -1}, rwulock.ErrOutOfRange)
			fails(ctx, SnapshotOptions{MaxHold: 20 * time.Millisecond, Progress: stuck}, ErrHeldTooLong)
			fails(briefly(t), SnapshotOptions{Progress: stuck}, context.DeadlineExceeded)
			require.NoError(t, segmentAt(m, 2).Update(ctx, func() error {
				require.Contains(t, fails(ctx, SnapshotOptions{MaxHold: 20 * time.Millisecond}, ErrHeldTooLong), "segment 2")
				return nil
			}))
			require.Panics(t, func() {
				_, _ = m.Snapshot(ctx, path, SnapshotOptions{Progress: func(int64, int64) { panic("in Progress") }})
			})
			requireFree(t, m)
			fails(ctx, SnapshotOptions{Progress: func(int64, int64) { require.NoError(t, m.Close()) }}, offheap.ErrClosed)
			requireFree(t, m)
		})
	}
}

func TestSnapshotReplacesNoFile(t *testing.T) {
	m, path := openSample(t, "long-long"), newPath(t)
	_, err := m.Snapshot(t.Context(), m.file.OS().Name(), SnapshotOptions{})
	require.ErrorIs(t, err, fs.ErrExist)

	_, err = m.Snapshot(t.Context(), path, SnapshotOptions{Progress: func(int64, int64) {
		require.NoError(t, os.WriteFile(path, []byte("mine"), 0o600))
	}})
	require.ErrorIs(t, err, fs.ErrExist)
	require.Equal(t, "mine", string(readFile(t, path)))
}
