package compat

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

func TestForceSparesABusyHolder(t *testing.T) {
	work := func() { time.Sleep(5 * time.Millisecond) }
	count := func(ctx context.Context, m *Map) error {
		return m.Compute(ctx, long(1), func(old []byte, _ bool) ([]byte, bool, error) { work(); add(old, 1); return old, true, nil })
	}
	for name, c := range map[string]struct {
		dead uint64
		step func(context.Context, *Map) error
	}{
		"a writer":                      {0, count},
		"a writer behind a dead reader": {word.Reader, count},
		"an updater that changes nothing": {0, func(ctx context.Context, m *Map) error {
			return m.SegmentFor(long(1)).Update(ctx, func() error { work(); return nil })
		}},
		"a reader": {0, func(ctx context.Context, m *Map) error {
			return m.View(ctx, long(1), func([]byte) error { work(); return nil })
		}},
		"a writer that never lets go": {0, func(ctx context.Context, m *Map) error {
			s := m.SegmentFor(long(1))
			return s.Write(ctx, func() (err error) {
				for n := int64(0); err == nil && ctx.Err() == nil; n++ {
					work()
					err = s.Replace(long(1), long(n))
				}
				return err
			})
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := openSample(t, "long-long")
			s := m.SegmentFor(long(1))
			leave(m, s.Index(), c.dead)
			ctx, cancel := context.WithCancel(t.Context())
			done := async(func() (err error) {
				for err == nil && ctx.Err() == nil {
					err = c.step(ctx, m)
				}
				return err
			})
			proctest.Until(t, "it is at work", func() bool { return uint64(s.State()) > c.dead })
			report := mustRepair(t, pathOf(m), RepairOptions{Force: true})
			cancel()
			if err := <-done; err != nil {
				require.ErrorIs(t, err, context.Canceled)
			}
			require.Len(t, report.Locks, int(c.dead))
		})
	}
}

// No order of locks can be assumed: forEachEntry goes down, and its callback may look up any key.
func TestForceNeverChoosesAmongLocks(t *testing.T) {
	for _, c := range [][2]int{{0, 2}, {2, 0}, {1, GlobalSegment}} {
		m, living, dead := openSample(t, "long-long"), c[0], c[1]
		leave(m, dead, word.Write)
		o := RepairOptions{Force: true, Observation: time.Nanosecond}
		require.NoError(t, segmentAt(m, living).Update(t.Context(), func() error {
			before := readFile(t, pathOf(m))
			locks := proctest.Must(Repair(t.Context(), pathOf(m), o)).Locks
			require.Equal(t, []Reason{LeftBlocked, LeftBlocked}, []Reason{locks[0].Left, locks[1].Left})
			require.Equal(t, before, readFile(t, pathOf(m)))
			o.Locks = map[int]rwulock.State{dead: 0}
			require.Equal(t, ProofForced, mustRepair(t, pathOf(m), o).Locks[0].Proof)
			return nil
		}))
	}
	// Beside tracked processes alone there is nothing to choose.
	m := mustOpen(t, OpenTracked, samplePath(t, "long-long"))
	leave(m, 0, word.Write)
	leave(m, 3, word.Reader)
	require.Len(t, mustRepair(t, pathOf(m), RepairOptions{Force: true, Observation: time.Nanosecond}).Locks, 2)
	requireFree(t, m)
}

func TestInsertsDoNotHideADeadReader(t *testing.T) {
	m := openSample(t, "wide-slots")
	leave(m, 0, word.Reader)
	done := async(func() error {
		for key := int64(100); m.stateOf(0).Readers() > 0; key++ {
			if err := m.Put(t.Context(), long(key), nil); err != nil {
				return err
			}
			time.Sleep(5 * time.Millisecond)
		}
		return nil
	})
	require.Len(t, mustRepair(t, pathOf(m), RepairOptions{Force: true, Observation: 200 * time.Millisecond}).Locks, 1)
	require.NoError(t, <-done)
}

func TestForceSparesAHolderThatOnlyADeadWaiterHoldsUp(t *testing.T) {
	t.Parallel()
	m := openSample(t, "long-long")
	leave(m, 2, word.Waiter)
	done := async(func() error { return m.Hold(t.Context(), rwulock.Update, []int{1, 2}, func() error { return nil }) })
	proctest.Until(t, "it has the first", func() bool { return segmentAt(m, 1).State() != 0 })
	require.Len(t, mustRepair(t, pathOf(m), RepairOptions{Force: true}).Locks, 1)
	require.NoError(t, <-done)
}

// While a dead reader was in its way, nothing could be learned of an upgrader.
func TestForceObservesAnUpgraderAnewOnceItsWayIsClear(t *testing.T) {
	t.Parallel()
	m, o := openSample(t, "long-long"), RepairOptions{Force: true, Observation: 200 * time.Millisecond}
	leave(m, 0, word.Reader|word.Update|word.Waiter)
	began := time.Now()
	mustRepair(t, pathOf(m), o)
	require.GreaterOrEqual(t, time.Since(began), 3*o.Observation, "one each for the reader, the update lock and the wait")
	requireFree(t, m)
}
