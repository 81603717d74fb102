package compat

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

func TestMain(m *testing.M) {
	proctest.Main(m, roles)
}

var roles = map[string]proctest.Role{
	"use": use, "open": keepOpen, "stop": stopInPut, "tear": dieInPut, "journal": writeWithJournal, "repair": stopInRepair,
}

// A usage is a way to have the segment of duelKey locked while fn runs.
type usage struct {
	mode rwulock.Mode
	run  func(ctx context.Context, m *Map, path string, fn func() error) error
}

var usages = map[string]usage{
	"View": {rwulock.Read, func(ctx context.Context, m *Map, _ string, fn func() error) error {
		return m.View(ctx, long(duelKey), func([]byte) error { return fn() })
	}},
	"ViewKeys": {rwulock.Read, func(ctx context.Context, m *Map, _ string, fn func() error) error {
		return m.ViewKeys(ctx, [][]byte{long(1), long(duelKey)}, func([][]byte) error { return fn() })
	}},
	"Modify": {rwulock.Update, func(ctx context.Context, m *Map, _ string, fn func() error) error {
		return m.Modify(ctx, long(duelKey), func([]byte) error { return fn() })
	}},
	"All": {rwulock.Update, func(ctx context.Context, m *Map, _ string, fn func() error) error {
		for _, err := range m.SegmentFor(long(duelKey)).All(ctx) {
			return errors.Join(err, fn())
		}
		return ErrNotFound
	}},
	"Snapshot": {rwulock.Update, func(ctx context.Context, m *Map, path string, fn func() error) error {
		once := sync.OnceValue(fn)
		_, err := m.Snapshot(ctx, path+".copy", SnapshotOptions{Progress: func(int64, int64) { _ = once() }})
		return errors.Join(err, once())
	}},
	"ModifyKeys": {rwulock.Write, func(ctx context.Context, m *Map, _ string, fn func() error) error {
		return m.ModifyKeys(ctx, [][]byte{long(duelKey)}, func([][]byte) error { return fn() })
	}},
	"Write": {rwulock.Write, func(ctx context.Context, m *Map, _ string, fn func() error) error {
		return m.SegmentFor(long(duelKey)).Write(ctx, fn)
	}},
}

// use is a child that gets as far as it can with one usage, and stays there.
func use(args []string) error {
	ctx := context.Background()
	return usages[args[1]].run(ctx, proctest.Must(OpenTracked(ctx, args[0])), args[0], func() error {
		fmt.Println("holding")
		proctest.Hear()
		return nil
	})
}

// killHolding has a child die in the middle of a usage, and returns its pid.
func killHolding(t *testing.T, path, usage string) int {
	child := proctest.Start(t, "use", path, usage)
	child.Expect("holding")
	child.Kill()
	return child.Cmd.Process.Pid
}

// statusOf returns what the side table says of the segment of duelKey.
func statusOf(t *testing.T, m *Map) locktable.Status {
	all, err := m.Table().Status()
	require.NoError(t, err)
	for _, status := range all {
		if status.Group == SegmentGroup && status.Index == m.SegmentFor(long(duelKey)).Index() {
			return status
		}
	}
	return locktable.Status{}
}

func TestEveryUsageIsTracked(t *testing.T) {
	for name, u := range usages {
		t.Run(name, func(t *testing.T) {
			path := samplePath(t, "long-long")
			m := mustOpen(t, OpenTracked, path)
			require.NoError(t, u.run(t.Context(), m, path, func() error {
				require.Equal(t, []locktable.Party{{PID: os.Getpid(), Mode: u.mode}}, statusOf(t, m).Holders)
				return nil
			}))
			require.Empty(t, proctest.Must(m.Table().Status()))

			require.NoError(t, os.RemoveAll(path+".copy"))
			pid := killHolding(t, path, name)
			require.NoFileExists(t, path+".copy")
			require.NoError(t, m.Table().Recover(t.Context()))
			if u.mode == rwulock.Read {
				require.Equal(t, sampleBytes(t, "long-long"), readFile(t, path))
			} else {
				require.Equal(t, []locktable.Party{{PID: pid, Mode: u.mode, Dead: true}}, statusOf(t, m).Suspects)
			}
		})
	}
}

func TestAWaitingGetIsTracked(t *testing.T) {
	path := samplePath(t, "long-long")
	m, untracked := mustOpen(t, OpenTracked, path), mustOpen(t, Open, path)
	require.Nil(t, untracked.Table())
	s := untracked.SegmentFor(long(duelKey))
	require.NoError(t, s.WriteLock(t.Context()))
	require.ErrorIs(t, m.SegmentFor(long(duelKey)).WriteUnlock(), rwulock.ErrNotHeld)

	got := async(func() error { _, err := m.Get(t.Context(), long(duelKey), nil); return err })
	proctest.Until(t, "the lookup is queued", func() bool { return len(statusOf(t, m).Waiters) == 1 })
	require.NoError(t, s.WriteUnlock())
	require.NoError(t, <-got)
}

func TestTrackedMapServesManyGoroutines(t *testing.T) {
	ctx, m := t.Context(), mustOpen(t, OpenTracked, samplePath(t, "long-long"))
	var workers sync.WaitGroup
	for range 8 {
		workers.Go(func() {
			for range 200 {
				assert.NoError(t, m.Modify(ctx, long(0), func(value []byte) error { add(value, 1); return nil }))
			}
		})
	}
	workers.Wait()
	require.EqualValues(t, 8*200, getLong(t, m, 0))
	requireFree(t, m)
}

// Each function leaves the segment with somebody else's holds too, which must stay.
func TestATrackedClosureReleasesOnlyItsOwnHold(t *testing.T) {
	ctx := t.Context()
	upgrade := func(s *Segment) error { _, err := s.TryUpgradeReadToUpdate(); return err }
	for name, c := range map[string]struct {
		fn    func(s *Segment) error
		left  rwulock.State
		fails bool
	}{
		"downgrades": {func(s *Segment) error { return errors.Join(s.DowngradeWriteToRead(), s.UpdateLock(ctx)) }, 1 << 30, false},
		"unlocks":    {func(s *Segment) error { return errors.Join(s.WriteUnlock(), s.WriteLock(ctx)) }, 1 << 31, true},
		"comes back": {func(s *Segment) error { return errors.Join(s.DowngradeWriteToRead(), upgrade(s)) }, 0, false},
		"is one of two readers, of which one upgrades": {
			func(s *Segment) error { return errors.Join(s.DowngradeWriteToRead(), s.ReadLock(ctx), upgrade(s)) }, 1<<30 | 1, true,
		},
	} {
		s := segmentAt(mustOpen(t, OpenTracked, samplePath(t, "long-long")), 0)
		err := s.Write(ctx, func() error { require.NoError(t, c.fn(s), name); return nil })
		require.Equal(t, c.fails, err != nil, "%s: %v", name, err)
		require.Equal(t, c.left, s.State(), name)
	}
}

func TestLookupsPassAQueuedChange(t *testing.T) {
	ctx, m := t.Context(), mustOpen(t, OpenTracked, samplePath(t, "long-long"))
	s := m.SegmentFor(long(duelKey))
	require.NoError(t, s.UpdateLock(ctx))
	changed := async(func() error { return m.Modify(ctx, long(duelKey), func([]byte) error { return nil }) })
	proctest.Until(t, "the change is queued", func() bool { return len(statusOf(t, m).Waiters) == 1 })
	for range 10_000 { // for longer than the change is patient
		require.True(t, proctest.Must(s.TryReadLock()))
		require.NoError(t, s.ReadUnlock())
	}
	require.NoError(t, errors.Join(s.UpdateUnlock(), <-changed))
}

func TestATrackedGetAllocatesNothing(t *testing.T) {
	ctx, m := t.Context(), mustOpen(t, OpenTracked, samplePath(t, "long-long"))
	buffer, key := make([]byte, 0, 8), long(duelKey)
	require.Zero(t, testing.AllocsPerRun(100, func() { proctest.Must(m.Get(ctx, key, buffer)) }))
}
