package locktable

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

var modes = []rwulock.Mode{rwulock.Read, rwulock.Update, rwulock.Write}

func TestModeMatrixAcrossProcesses(t *testing.T) {
	for _, group := range allGroups {
		f := newFixture(t, testConfig)
		other, l := f.puppet(group), f.lock(group)
		l.owner.SetLimit(timeout.After(time.Millisecond))
		for _, held := range modes {
			do(t, other, held.String())
			for _, wanted := range modes {
				err := acquireOf(l, wanted)(bg)
				if held+wanted <= rwulock.Read+rwulock.Update {
					require.NoError(t, err, "%v beside %v", wanted, held)
					require.Equal(t, wanted, l.Held())
					require.NoError(t, l.owner.UnlockAll())
				} else {
					require.ErrorIs(t, err, timeout.ErrExpired, "%v beside %v", wanted, held)
					require.ErrorContains(t, err, fmt.Sprintf("%s[0]: %v lock", group, wanted))
					require.Zero(t, l.Held())
				}
			}
			do(t, other, "-"+held.String())
		}
		f.requireIdle()
		require.EqualValues(t, 6, f.Stats()[group].TimedOut)
	}
}

func TestChangesOfMode(t *testing.T) {
	l := newFixture(t, testConfig).lock("fair")
	yes := func(try func() (bool, error)) func() error {
		return func() error { requireTry(t, true, try); return nil }
	}
	for i, step := range []struct {
		call  func() error
		held  rwulock.Mode
		state rwulock.State
	}{
		{yes(l.TryReadLock), rwulock.Read, 1}, {yes(l.TryUpgradeReadToUpdate), rwulock.Update, 1 << 30},
		{yes(l.TryUpgrade), rwulock.Write, 1 << 31}, {l.DowngradeWriteToUpdate, rwulock.Update, 1 << 30},
		{l.DowngradeUpdateToRead, rwulock.Read, 1}, {yes(l.TryUpgradeReadToWrite), rwulock.Write, 1 << 31},
		{l.DowngradeWriteToRead, rwulock.Read, 1}, {l.ReadUnlock, 0, 0},
		{yes(l.TryUpdateLock), rwulock.Update, 1 << 30}, {l.UpdateUnlock, 0, 0},
	} {
		require.NoError(t, step.call(), i)
		require.Equal(t, step.held, l.Held(), i)
		require.Equal(t, step.state, l.State(), i)
	}
}

func TestMisuseFailsAtOnce(t *testing.T) {
	f := newFixture(t, testConfig)
	a, b := f.lock("barging"), f.lock("barging")
	for _, held := range modes {
		require.NoError(t, acquireOf(a, held)(bg))
		state := a.State()
		for _, call := range []func() error{
			b.ReadUnlock, b.UpdateUnlock, b.WriteUnlock, b.DowngradeUpdateToRead, b.DowngradeWriteToRead,
			func() error { return b.Upgrade(bg) }, func() error { return b.SetVariable(1) },
		} {
			require.ErrorIs(t, call(), rwulock.ErrNotHeld)
		}
		for _, wanted := range modes {
			if held != rwulock.Read || wanted != rwulock.Read {
				require.ErrorIs(t, acquireOf(a, wanted)(bg), ErrHeld)
			}
		}
		require.Equal(t, state, a.State())
		require.NoError(t, a.owner.UnlockAll())
	}
	_, err := a.owner.LockAt("nope", 0)
	require.ErrorIs(t, err, ErrNoGroup)
	_, err = a.owner.LockAt("fair", 4)
	require.ErrorIs(t, err, rwulock.ErrOutOfRange)
}

func TestNestedReadPassesQueuedWriter(t *testing.T) {
	f := newFixture(t, testConfig)
	reader, writer := f.lock("fair"), f.lock("fair")
	require.NoError(t, reader.ReadLock(bg))
	done := async(func() error { return writer.Write(bg, nothing) })
	f.untilWaiting("fair", 1)
	require.NoError(t, reader.ReadLock(bg))
	_, err := reader.TryUpgradeReadToWrite()
	require.ErrorIs(t, err, ErrHeld)
	require.NoError(t, reader.ReadUnlock())
	require.Equal(t, rwulock.Read, reader.Held())
	require.NoError(t, reader.ReadUnlock())
	require.NoError(t, <-done)
}

func TestClosuresReleaseOnPanic(t *testing.T) {
	f := newFixture(t, testConfig)
	l := f.lock("barging")
	for _, form := range []func(context.Context, func() error) error{l.Read, l.Update, l.Write, l.Repair} {
		require.Panics(t, func() { _ = form(bg, func() error { panic("boom") }) })
		f.requireIdle()
	}
	require.NoError(t, l.Update(bg, func() error { return l.Upgrade(bg) }))
	f.requireIdle()
}

func TestResetUnderAHolderIsReported(t *testing.T) {
	f := newFixture(t, testConfig)
	l := f.lock("open")
	require.NoError(t, l.ReadLock(bg))
	f.word("open", 0).Reset()
	require.ErrorIs(t, l.ReadUnlock(), rwulock.ErrNotHeld)
	require.Zero(t, l.State())
	require.Zero(t, l.Held())
}

func TestHold(t *testing.T) {
	f := newFixture(t, testConfig)
	o, other := f.owner(), f.owner()
	at := func(o *Owner, i int) *Lock { return proctest.Must(o.LockAt("barging", i)) }
	requests := []Request{{at(o, 3), rwulock.Write}, {at(o, 0), rwulock.Read}, {at(o, 1), rwulock.Read}, {at(o, 0), rwulock.Update}}

	require.NoError(t, at(other, 3).ReadLock(bg))
	o.SetLimit(timeout.Attempts(1))
	require.ErrorIs(t, o.Hold(bg, requests, nil), timeout.ErrExpired)
	require.NoError(t, other.UnlockAll())
	f.requireIdle()

	require.PanicsWithValue(t, "held", func() {
		_ = o.Hold(bg, requests, func() error {
			require.Equal(t, rwulock.Update, at(o, 0).Held())
			require.Less(t, at(o, 1).taken, at(o, 3).taken)
			panic("held")
		})
	})
	f.requireIdle()

	require.ErrorContains(t, o.Hold(bg, []Request{{at(other, 0), rwulock.Read}}, nil), "not for a lock of this owner")
	require.ErrorContains(t, o.Hold(bg, []Request{{Lock: at(o, 0)}}, nil), "no valid mode")
}

func TestUnlockAllGoesInReverse(t *testing.T) {
	f := newFixture(t, testConfig)
	o := f.owner()
	for _, i := range []int{2, 0, 3} {
		l := proctest.Must(o.LockAt("open", i))
		require.NoError(t, l.WriteLock(bg))
		f.word("open", int64(i)).Reset() // so that each release leaves its name in the error
	}
	require.Regexp(t, `(?s)open\[3\].*open\[0\].*open\[2\]`, o.UnlockAll().Error())
}

func TestOneOwnerHoldsEverySegmentOfALargeMap(t *testing.T) {
	const n = 32768
	f := newFixture(t, Config{Owners: 2, Groups: []Group{{Name: "segments", Locks: n}}})
	o := f.owner()
	for i := range n {
		require.NoError(t, proctest.Must(o.LockAt("segments", i)).UpdateLock(bg))
	}
	require.Len(t, proctest.Must(f.Status()), n)
	require.NoError(t, o.UnlockAll())
	f.requireIdle()
}

func TestLockForIsXXH64(t *testing.T) {
	o := newFixture(t, Config{Owners: 1, Groups: []Group{{Name: "g", Locks: 1000}}}).owner()
	// XXH64 of "a" is 0xd24ec4f1a98c6e5b.
	require.Equal(t, fmt.Sprintf("g[%d]", uint64(0xd24ec4f1a98c6e5b)%1000), proctest.Must(o.LockFor("g", []byte("a"))).String())
}

func TestAClosedOwnerCannotTouchItsSuccessor(t *testing.T) {
	f := newFixture(t, Config{Owners: 1, Groups: testConfig.Groups})
	first := f.owner()
	stale := proctest.Must(first.LockAt("fair", 0))
	require.NoError(t, first.Close())
	heir := f.lock("fair")
	require.NoError(t, heir.WriteLock(bg))
	require.ErrorIs(t, stale.WriteUnlock(), offheap.ErrClosed)
	require.ErrorIs(t, stale.ReadLock(bg), offheap.ErrClosed)
	require.Equal(t, rwulock.Write, heir.Held())
}

func TestUncontendedOwnerAllocatesNothing(t *testing.T) {
	f := newFixture(t, Config{Groups: testConfig.Groups[:1]})
	l := f.lock("barging")
	require.Zero(t, testing.AllocsPerRun(100, func() {
		_ = errors.Join(l.ReadLock(bg), l.ReadUnlock(), l.UpdateLock(bg), l.Upgrade(bg), l.WriteUnlock(), l.Write(bg, nothing))
	}))
	require.Zero(t, f.Stats()["barging"])
}

func TestWriteLockOrWait(t *testing.T) {
	eachWay(t, closedGroups, func(t *testing.T, f *fixture, group string) {
		flusher, follower := f.lock(group), f.lock(group)
		requireTry(t, true, func() (bool, error) { return flusher.WriteLockOrWait(bg) })
		done := async(func() error {
			got, err := follower.WriteLockOrWait(bg)
			assert.False(t, got)
			return err
		})
		f.untilWaiting(group, 1)
		proctest.Until(t, "it sleeps", func() bool { return f.Stats()[group].Slept == 1 })
		// It must return although the lock may never be seen free.
		require.NoError(t, flusher.WriteUnlock())
		require.NoError(t, flusher.WriteLock(bg))
		require.NoError(t, <-done)
		require.Zero(t, follower.Held())
	})
}

func TestWaitForVariable(t *testing.T) {
	eachWay(t, closedGroups, func(t *testing.T, f *fixture, group string) {
		holder, watcher := f.lock(group), f.lock(group)
		require.NoError(t, holder.WriteLock(bg))
		_, _, err := holder.WaitForVariable(bg, 0)
		require.ErrorIs(t, err, ErrHeld)
		watch := func(old, want uint64, wantFree bool, then func() error) {
			done := async(func() error {
				got, free, err := watcher.WaitForVariable(bg, old)
				assert.Equal(t, want, got)
				assert.Equal(t, wantFree, free)
				return err
			})
			f.untilWaiting(group, 1)
			require.NoError(t, then())
			require.NoError(t, <-done)
		}
		watch(0, 1<<40, false, func() error { return holder.SetVariable(1 << 40) })
		watch(1<<40, 1<<40, true, holder.WriteUnlock)
	})
}

func TestCloseEndsWaitsButNoHold(t *testing.T) {
	eachWay(t, allGroups, func(t *testing.T, f *fixture, group string) {
		holder, outside := f.lock(group), f.puppet(group)
		require.NoError(t, holder.WriteLock(bg))
		var waits []<-chan error
		for _, mode := range modes {
			acquire := acquireOf(f.lock(group), mode)
			waits = append(waits, async(func() error { return acquire(bg) }))
		}
		f.untilWaiting(group, 3)
		require.NoError(t, f.Close())
		for _, done := range waits {
			require.ErrorIs(t, <-done, offheap.ErrClosed)
		}
		require.Equal(t, rwulock.State(1<<31), holder.State())

		again := proctest.Must(Open(bg, f.path))
		defer again.Close()
		require.NoError(t, again.Recover(bg))
		require.Equal(t, rwulock.State(1<<31), holder.State())
		require.NoError(t, holder.WriteUnlock())
		require.ErrorIs(t, holder.ReadLock(bg), offheap.ErrClosed)
		do(t, outside, "write", "-write")
		_, err := f.NewOwner()
		require.ErrorIs(t, err, offheap.ErrClosed)
	})
}

func TestCloseRacingWithAcquires(t *testing.T) {
	for range 20 {
		f := newFixture(t, testConfig)
		var workers sync.WaitGroup
		l := f.lock("barging")
		for range 3 {
			l := f.lock("barging")
			workers.Go(func() {
				for {
					if err := l.Write(bg, nothing); err != nil {
						assert.ErrorIs(t, err, offheap.ErrClosed)
						return
					}
				}
			})
		}
		require.NoError(t, l.Write(bg, nothing))
		runtime.Gosched()
		require.NoError(t, f.Close())
		workers.Wait()
		require.Zero(t, l.State())
	}
}
