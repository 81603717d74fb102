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

func TestForceSparesWhoeverWaitsForALockThatIsLeft(t *testing.T) {
	for _, blocker := range []int{2, GlobalSegment} {
		for _, chosen := range []map[int]rwulock.State{nil, {0: 0}} {
			m, o := openSample(t, "long-long"), forced
			for key := range int64(50) {
				if m.SegmentFor(long(key)).Index() == 2 {
					tear(t, m, long(key))
				}
			}
			m.data.Mem[m.data.GlobalAt+16] = 9 // tiers in use, of none
			leave(m, blocker, word.Write)
			o.Locks = chosen
			require.NoError(t, segmentAt(m, 0).Write(t.Context(), func() error {
				locks := proctest.Must(Repair(t.Context(), pathOf(m), o)).Locks
				last := locks[len(locks)-1]
				require.Equal(t, LockRepair{State: rwulock.State(word.Write), Left: LeftBlocked, Why: last.Why}, last)
				require.Contains(t, last.Why, map[int]string{2: "segment 2", GlobalSegment: "the global lock"}[blocker])
				return nil
			}))
			leave(m, blocker, 0)
		}
	}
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
