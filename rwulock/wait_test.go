package rwulock_test

import (
	"context"
	"errors"
	"io"
	"net"
	"path/filepath"
	"runtime"
	"runtime/pprof"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
	"github.com/seglock/seglock/yield"
)

var strategies = map[string]yield.Strategy{
	"default": nil, "spin": yield.Spin(), "scheduler": yield.Scheduler(),
	"sleep": yield.Sleep(10*time.Microsecond, time.Millisecond), "adaptive": yield.Adaptive(),
}

// Each waiting call, with a state that keeps it waiting.
var waits = map[string]struct {
	call    func(rwulock.Locker, context.Context) error
	blocked rwulock.State
}{
	"read lock":             {rwulock.Locker.ReadLock, write},
	"update lock":           {rwulock.Locker.UpdateLock, update},
	"write lock":            {rwulock.Locker.WriteLock, reader},
	"upgrade to write lock": {rwulock.Locker.Upgrade, update + 2*reader},
}

func TestEveryLimitEndsEveryWait(t *testing.T) {
	within := func(d time.Duration) func() context.Context {
		return func() context.Context {
			ctx, cancel := context.WithTimeout(bg, d)
			t.Cleanup(cancel)
			return ctx
		}
	}
	cancelled, cancel := context.WithCancel(bg)
	cancel()
	for _, c := range []struct {
		ctx      func() context.Context
		limit    timeout.Limit
		want     error
		least    time.Duration
		attempts int
	}{
		{t.Context, timeout.After(2 * time.Millisecond), timeout.ErrExpired, 2 * time.Millisecond, 0},
		{t.Context, timeout.After(time.Nanosecond), timeout.ErrExpired, 0, 0},
		{t.Context, timeout.After(0), timeout.ErrExpired, 0, 1},
		{t.Context, timeout.Attempts(5), timeout.ErrExpired, 0, 5},
		{within(2 * time.Millisecond), timeout.Limit{}, context.DeadlineExceeded, 0, 0},
		{within(-1), timeout.After(time.Hour), context.DeadlineExceeded, 0, 0},
		{func() context.Context { return cancelled }, timeout.Limit{}, context.Canceled, 0, 0},
	} {
		for wanted, w := range waits {
			for name, s := range strategies {
				l := lockIn(w.blocked)
				err := w.call(l.With(s, c.limit), c.ctx())
				require.ErrorIs(t, err, c.want, name)
				var expired *timeout.Error
				require.ErrorAs(t, err, &expired)
				require.Equal(t, wanted, expired.Wanted)
				require.GreaterOrEqual(t, expired.Elapsed, c.least)
				require.True(t, c.attempts == 0 || c.attempts == expired.Attempts, expired.Attempts)
				require.ErrorContains(t, err, w.blocked.String())
				require.Equal(t, w.blocked, l.State(), name)
			}
		}
	}
}

func TestAFreeLockIsTakenWhateverTheContext(t *testing.T) {
	ctx, cancel := context.WithCancel(bg)
	cancel()
	require.NoError(t, lockIn(reader).ReadLock(ctx))
	require.NoError(t, lockIn(reader).UpdateLock(ctx))
	require.NoError(t, lockIn(update+waiter).Upgrade(ctx))
	l := lockIn(waiter) // as a JVM leaves it that is killed while queued
	require.NoError(t, l.WriteLock(ctx))
	require.Equal(t, write+waiter, l.State())
}

func TestAWaitingWriterTurnsReadersAway(t *testing.T) {
	for _, s := range strategies {
		l := lockIn(reader)
		done := async(func() error { return l.With(s, timeout.Limit{}).WriteLock(bg) })
		proctest.Until(t, "readers are refused", func() bool {
			ok := proctest.Must(l.TryReadLock())
			return !ok || l.ReadUnlock() != nil
		})
		require.NoError(t, l.ReadUnlock())
		require.NoError(t, <-done)
		require.Equal(t, write, l.State())
	}
}

func TestFailedUpgradeWhileReadersLeave(t *testing.T) {
	l := lockIn(update + 100*reader)
	ctx, cancel := context.WithCancel(bg)
	done := async(func() error { return l.Upgrade(ctx) })
	untilState(t, l, update+100*reader+waiter)
	cancel()
	for range 99 {
		require.NoError(t, l.ReadUnlock())
	}
	require.ErrorIs(t, <-done, context.Canceled)
	require.Equal(t, update+reader, l.State())
}

type scripted struct{ yield, acquired func() }

func (s scripted) Yield(context.Context, yield.Wait) { s.yield() }
func (s scripted) Acquired(yield.Wait)               { s.acquired() }

func TestAStrategyThatPanicsLeavesNothingBehind(t *testing.T) {
	l, boom := lockIn(update+reader), func() { panic("boom") }
	require.Panics(t, func() { _ = l.With(scripted{yield: boom}, timeout.Limit{}).Upgrade(bg) })
	require.Equal(t, update+reader, l.State())
	require.Panics(t, func() { _ = l.With(scripted{func() { _ = l.ReadUnlock() }, boom}, timeout.Limit{}).Upgrade(bg) })
	require.Equal(t, update, l.State())
}

func TestResetUnderAWaiter(t *testing.T) {
	l := lockIn(write)
	require.ErrorIs(t, l.With(scripted{yield: func() { l.Reset() }}, timeout.Limit{}).WriteLock(bg), rwulock.ErrWaitUnderflow)
	require.Zero(t, l.State())
}

// The holder needs the network and the collector to get on, on the waiters' only thread.
func TestEveryStrategyLetsTheHolderRun(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	server := proctest.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer server.Close()
	client := proctest.Must(net.Dial("tcp", server.Addr().String()))
	defer client.Close()
	go func() {
		c := proctest.Must(server.Accept())
		defer c.Close()
		_, _ = io.Copy(c, struct{ io.Reader }{c})
	}()
	for name, s := range strategies {
		l := lockIn(write).With(s, timeout.Limit{})
		var waiters sync.WaitGroup
		for range 4 {
			waiters.Go(func() { assert.NoError(t, l.Write(bg, nothing), name) })
		}
		proctest.Until(t, "they wait", func() bool { return l.State().Waiters() > 0 })
		proctest.Must(client.Write([]byte{1}))
		proctest.Must(client.Read([]byte{0}))
		runtime.GC()
		require.NoError(t, l.WriteUnlock())
		waiters.Wait()
		require.Zero(t, l.State())
	}
}

// A spy counts the waits that have looked at it.
type spy struct {
	context.Context
	once  sync.Once
	count *atomic.Int32
}

func (s *spy) Deadline() (time.Time, bool) {
	s.once.Do(func() { s.count.Add(1) })
	return s.Context.Deadline()
}

func TestCrowdsTakeNoThreads(t *testing.T) {
	const crowd = 5000
	for _, n := range []int{1, 1000} {
		locks := make([]rwulock.Lock, n)
		for i := range locks {
			require.NoError(t, locks[i].WriteLock(bg))
		}
		threads := pprof.Lookup("threadcreate").Count()
		ctx, cancel := context.WithCancel(bg)
		var waiting atomic.Int32
		var all sync.WaitGroup
		for i := range crowd {
			l := &locks[i%n]
			call := []func(context.Context) error{l.ReadLock, l.UpdateLock, l.WriteLock}[i%3]
			all.Go(func() { assert.ErrorIs(t, call(&spy{Context: ctx, count: &waiting}), context.Canceled) })
		}
		proctest.Until(t, "all wait, under one registration", func() bool { return waiting.Load() == crowd && locks[0].State() == write+waiter })
		require.Less(t, pprof.Lookup("threadcreate").Count()-threads, 20)
		cancel()
		all.Wait()
		for i := range locks {
			require.Equal(t, write, locks[i].State())
		}
	}
}

func TestARelockingWriterLetsAnotherIn(t *testing.T) {
	for _, hold := range []time.Duration{0, 5 * time.Microsecond, 2 * time.Millisecond} {
		// Two mappings, so that the waiter is to the writer what another process's is.
		theirs, _, path := mappedLock(t, "")
		ours, _, _ := mappedLock(t, path)
		var stop atomic.Bool
		done := async(func() (err error) {
			for err == nil && !stop.Load() {
				if err = theirs.WriteLock(bg); err == nil {
					for began := time.Now(); time.Since(began) < hold; {
						continue
					}
					err = theirs.WriteUnlock()
				}
			}
			return err
		})
		for range 3 {
			proctest.Until(t, "the writer is at work", func() bool { return ours.State().WriteLocked() })
			assert.NoError(t, ours.Write(bg, nothing), hold)
		}
		stop.Store(true)
		require.NoError(t, <-done)
	}
}

func TestConstantWritersLetAReaderIn(t *testing.T) {
	for _, writers := range []int{2, 16} {
		l := new(rwulock.Lock)
		var stop atomic.Bool
		var writes atomic.Int32
		var all sync.WaitGroup
		for range writers {
			all.Go(func() {
				for !stop.Load() {
					// The holds are long, so that the gaps between them are no help.
					assert.NoError(t, errors.Join(l.WriteLock(bg), func() error { time.Sleep(time.Millisecond); writes.Add(1); return nil }(), l.WriteUnlock()))
				}
			})
		}
		for range 3 {
			from := writes.Load()
			proctest.Until(t, "the writers are in full swing", func() bool { return writes.Load() > from+5 })
			assert.NoError(t, l.Read(bg, nothing))
		}
		stop.Store(true)
		all.Wait()
	}
}

func TestANestedReadTimesOutBehindAWriter(t *testing.T) {
	l := lockIn(reader)
	written := async(func() error { return l.Write(bg, nothing) })
	untilState(t, l, reader+waiter)
	require.ErrorIs(t, l.With(nil, timeout.After(5*time.Millisecond)).ReadLock(bg), timeout.ErrExpired)
	require.NoError(t, errors.Join(l.ReadUnlock(), <-written))
}

// A kill while it was registered would shut out every reader for good.
func TestAWaitingReaderOrUpdaterNeverRegisters(t *testing.T) {
	l := lockIn(write)
	ctx, cancel := context.WithTimeout(bg, 300*time.Millisecond)
	defer cancel()
	read, updated := async(func() error { return l.ReadLock(ctx) }), async(func() error { return l.UpdateLock(ctx) })
	for ctx.Err() == nil {
		if s := l.State(); s != write {
			t.Fatal(s)
		}
	}
	require.ErrorIs(t, <-read, context.DeadlineExceeded)
	require.ErrorIs(t, <-updated, context.DeadlineExceeded)
}

func TestABubbleWaitsBesideOtherGoroutines(t *testing.T) {
	f := proctest.Must(offheap.Create(filepath.Join(t.TempDir(), "locks"), 4096))
	defer f.Close()
	l := proctest.Must(f.LockAt(0))
	require.NoError(t, l.ReadLock(bg))
	outside := async(func() error { return l.Write(bg, nothing) })
	untilState(t, l, reader+waiter)
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		defer cancel()
		require.ErrorIs(t, l.WriteLock(ctx), context.DeadlineExceeded)
	})
	require.NoError(t, errors.Join(l.ReadUnlock(), <-outside))
}
