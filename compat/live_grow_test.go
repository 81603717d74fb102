package compat

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
)

const bloating, growingKeys = "entries=4000 segments=32 bloat=10", 20_000

// fill puts keys from one on until the map refuses, and returns the next.
func fill(t *testing.T, m *Map, from int64) (next int64, err error) {
	for next = from; next < growingKeys; next++ {
		if err := m.Put(t.Context(), long(next), long(next)); err != nil {
			return next, err
		}
	}
	return next, nil
}

func requireRefusesToGrow(t *testing.T, m *Map, why string) (keys int64) {
	t.Helper()
	keys, err := fill(t, m, 0)
	require.ErrorIs(t, err, ErrFull)
	require.ErrorContains(t, err, why)
	require.ErrorContains(t, err, "seglock grow")
	_, err = m.Grow(t.Context(), 1)
	require.ErrorIs(t, err, ErrFull)
	require.Zero(t, m.data.Tiers().InUse)
	return keys
}

func TestLiveGoGrowsNoFileThatAJVMHasOpen(t *testing.T) {
	for i, version := range jvm.Versions() {
		t.Run(version, func(t *testing.T) {
			p, path, ctx := jvm.BorrowVersion(t, version), newPath(t), t.Context()
			p.Do("open", path, options(bloating))
			m := mustOpen(t, []opener{Open, OpenTracked}[i%2], path)
			stop := p.Busy("look", growingKeys, 0)
			keys := requireRefusesToGrow(t, m, "file lock")
			stop()
			before := readFile(t, path)
			require.ErrorIs(t, m.Put(ctx, long(keys), long(0)), ErrFull)
			require.True(t, bytes.Equal(before, readFile(t, path)))

			p.Do("close")
			for _, tiers := range []int{1, 100, 1} { // the second finds spare tiers, and the third enough
				require.GreaterOrEqual(t, proctest.Must(m.Grow(ctx, tiers)), tiers)
			}
			p.Do("open", path, options(bloating))
			stop = p.Busy("look", growingKeys, 0)
			keys, _ = fill(t, m, keys)
			require.Greater(t, m.data.Tiers().InUse, int64(64))
			stop()
			require.Zero(t, p.Do("missing", keys).Int(""))

			p.Do("fill", 0, 30_000) // through the spare tiers, and on into bulks of its own
			require.Greater(t, m.data.Tiers().InUse, int64(128))
			require.Zero(t, p.Do("missing", 30_000).Int(""))
			require.EqualValues(t, 30_000, requireSound(t, path).Entries)
		})
	}
}

func TestLiveEveryReleaseFillsAGrownMap(t *testing.T) {
	for _, version := range jvm.Versions() {
		p, path := jvm.BorrowVersion(t, version), newPath(t)
		p.Do("open", path, options(bloating))
		p.Do("close")
		m := mustOpen(t, Open, path)
		require.Equal(t, m.data.Tiers().Limit, int64(proctest.Must(m.Grow(t.Context(), 1<<30))))
		size := proctest.Must(m.file.Size())
		p.Do("open", path, options(bloating))
		_, err := p.Call("fill", 0, 0)
		require.ErrorContains(t, err, "extra segment tier")
		require.Zero(t, m.data.Tiers().Spare)
		require.Equal(t, size, proctest.Must(m.file.Size()))
		require.Equal(t, p.Do("size").Int(""), requireSound(t, path).Entries)
	}
}

func TestLiveAJVMWithoutItsFileLockIsSeen(t *testing.T) {
	p, path := jvm.Borrow(t), newPath(t)
	p.Do("open", path, options(bloating))
	p.Do("slurp", path)
	requireRefusesToGrow(t, mustOpen(t, Open, path), "process id")
}
