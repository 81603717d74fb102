package compat

import (
	"context"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

// lockingOpeners are the ways to open a map whose locks must behave alike.
var lockingOpeners = map[string]opener{"direct": Open, "tracked": OpenTracked}

func TestASegmentBehavesAsABareLock(t *testing.T) {
	expired, cancel := context.WithCancel(t.Context())
	cancel()
	plain := func(f func(rwulock.Locker) error) func(rwulock.Locker) (bool, error) {
		return func(l rwulock.Locker) (bool, error) { return false, f(l) }
	}
	waiting := func(f func(rwulock.Locker, context.Context) error) func(rwulock.Locker) (bool, error) {
		return func(l rwulock.Locker) (bool, error) { return false, f(l, expired) }
	}
	type locker = rwulock.Locker
	calls := []func(locker) (bool, error){
		locker.TryReadLock, locker.TryUpdateLock, locker.TryWriteLock,
		locker.TryUpgrade, locker.TryUpgradeReadToUpdate, locker.TryUpgradeReadToWrite,
		waiting(locker.ReadLock), waiting(locker.UpdateLock), waiting(locker.WriteLock), waiting(locker.Upgrade),
		plain(locker.ReadUnlock), plain(locker.ReadUnlock), plain(locker.ReadUnlock), plain(locker.ReadUnlock),
		plain(locker.ReadUnlock), plain(locker.UpdateUnlock), plain(locker.WriteUnlock),
		plain(locker.DowngradeWriteToUpdate), plain(locker.DowngradeWriteToRead), plain(locker.DowngradeUpdateToRead),
	}
	for name, open := range lockingOpeners {
		t.Run(name, func(t *testing.T) {
			m, random := mustOpen(t, open, samplePath(t, "long-long")), rand.New(rand.NewPCG(1, 2))
			var model rwulock.Lock
			changed := map[int]bool{}
			for range 3000 {
				i, before := random.IntN(len(calls)), model.State()
				wantOK, wantErr := calls[i](&model)
				ok, err := calls[i](segmentAt(m, 2))
				require.Equal(t, wantOK, ok, "call %d on %v", i, before)
				require.Equal(t, wantErr == nil, err == nil, "call %d on %v: %v", i, before, err)
				require.Equal(t, model.State(), segmentAt(m, 2).State(), "call %d on %v", i, before)
				if err != nil {
					require.ErrorContains(t, err, "segment 2: ")
				}
				if model.State() != before {
					changed[i] = true
				}
			}
			require.Len(t, changed, len(calls))
		})
	}
}

func TestHoldTakesSegmentsInAscendingOrder(t *testing.T) {
	for name, open := range lockingOpeners {
		t.Run(name, func(t *testing.T) {
			m, ctx := mustOpen(t, open, samplePath(t, "long-long")), t.Context()
			obstacle := segmentAt(m, 2)
			require.NoError(t, obstacle.ReadLock(ctx))

			require.ErrorIs(t, m.Hold(briefly(t), rwulock.Write, []int{3, 2, 0}, nil), context.DeadlineExceeded)
			require.Zero(t, segmentAt(m, 0).State())

			var during rwulock.State
			done := async(func() error {
				return m.Hold(ctx, rwulock.Write, []int{3, 2, 0, 3}, func() error {
					during = segmentAt(m, 3).State()
					return segmentAt(m, 1).Read(ctx, func() error { return nil })
				})
			})
			untilWaiting(t, obstacle)
			require.True(t, segmentAt(m, 0).State().WriteLocked())
			require.Zero(t, segmentAt(m, 3).State())
			require.NoError(t, obstacle.ReadUnlock())
			require.NoError(t, <-done)
			require.True(t, during.WriteLocked())

			require.ErrorIs(t, m.Hold(ctx, rwulock.Read, []int{0, 4}, nil), rwulock.ErrOutOfRange)
			require.ErrorContains(t, m.Hold(ctx, 0, nil, nil), "unknown lock mode")
			requireFree(t, m)
		})
	}
}

// requireRefused makes every call that needs a lock.
func requireRefused(t *testing.T, m *Map, want error) {
	ctx, key := t.Context(), long(1)
	s := m.SegmentFor(key)
	second := func(_ any, err error) error { return err }
	errs := []error{
		second(m.Get(ctx, key, nil)), m.View(ctx, key, nil), m.ViewKeys(ctx, [][]byte{key}, nil),
		put(ctx, m, key, key), m.ModifyKeys(ctx, [][]byte{key}, nil), second(m.Len(ctx)),
		m.Hold(ctx, rwulock.Read, []int{0}, nil), second(m.GlobalLock()), second(s.Find(key)), s.Replace(key, key),
		second(m.Snapshot(ctx, newPath(t), SnapshotOptions{})), s.Read(ctx, nil), s.Update(ctx, nil), s.Write(ctx, nil),
		s.Upgrade(ctx), errorsOf(m.All(ctx))[0], errorsOf(s.All(ctx))[0],
	}
	for _, mode := range modes {
		errs = append(errs, second(in(s, mode).try()), in(s, mode).lock(ctx))
	}
	for i, err := range errs {
		require.ErrorIs(t, err, want, "call %d", i)
	}
}

func TestCloseEndsWaitsAndLetsHoldersRelease(t *testing.T) {
	for name, open := range lockingOpeners {
		t.Run(name, func(t *testing.T) {
			m := mustOpen(t, open, samplePath(t, "long-long"))
			s := m.SegmentFor(long(1))
			require.NoError(t, s.ReadLock(t.Context()))
			writer := async(func() error { return s.WriteLock(t.Context()) })
			untilWaiting(t, s)

			require.NoError(t, m.Close())
			require.Zero(t, s.State().Waiters())
			require.ErrorIs(t, <-writer, offheap.ErrClosed)
			requireRefused(t, m, offheap.ErrClosed)
			require.ErrorIs(t, m.Check(), offheap.ErrClosed)
			runtime.GC()
			require.NoError(t, s.ReadUnlock())
			requireFree(t, m)
		})
	}
}

func TestClosingUnderLookups(t *testing.T) {
	for name, open := range lockingOpeners {
		t.Run(name, func(t *testing.T) {
			path := samplePath(t, "tiers")
			for range 20 {
				m := proctest.Must(open(t.Context(), path))
				running := make(chan struct{}, 1)
				reader := async(func() error {
					for {
						if _, err := m.Get(t.Context(), []byte("184"), nil); err != nil {
							return err
						}
						select {
						case running <- struct{}{}:
						default:
						}
					}
				})
				<-running
				require.NoError(t, m.Close())
				runtime.GC()
				require.ErrorIs(t, <-reader, offheap.ErrClosed)
				requireFree(t, m)
			}
		})
	}
}

func BenchmarkReadPair(b *testing.B) {
	m, ctx := openSample(b, "long-long"), b.Context()
	b.Run("segment", func(b *testing.B) {
		s := segmentAt(m, 0)
		for range b.N {
			if s.ReadLock(ctx) != nil || s.ReadUnlock() != nil {
				b.Fatal(s.State())
			}
		}
	})
	b.Run("handle", func(b *testing.B) {
		h := proctest.Must(m.GlobalLock())
		for range b.N {
			if h.ReadLock(ctx) != nil || h.ReadUnlock() != nil {
				b.Fatal(h.State())
			}
		}
	})
}
