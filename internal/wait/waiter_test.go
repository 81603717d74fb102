package wait

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/timeout"
	"github.com/seglock/seglock/yield"
)

// These tests run on synctest's fake clock, so their times are exact.

func handleIn(s uint64) *Handle {
	h := &Handle{Word: new(word.Word), Gate: &Unowned}
	h.Word.Store(s)
	return h
}

// start returns once the acquire has ended or gone to sleep.
func start(ctx context.Context, h *Handle, op *word.Op) <-chan error {
	done := make(chan error, 1)
	go func() { done <- h.Acquire(ctx, op) }()
	synctest.Wait()
	return done
}

// blockers has a state that keeps each op waiting.
var blockers = map[*word.Op]uint64{
	&word.ReadLock: word.Write, &word.UpdateLock: word.Update, &word.WriteLock: word.Reader, &word.Upgrade: word.Update + word.Reader,
}

func TestAWaitEndsAtItsDeadline(t *testing.T) {
	for _, s := range []yield.Strategy{nil, yield.Spin(), yield.Scheduler(), yield.Sleep(time.Microsecond, time.Second), yield.Adaptive()} {
		for op, state := range blockers {
			for _, d := range []time.Duration{10 * time.Microsecond, 7 * time.Millisecond, 1500 * time.Millisecond} {
				synctest.Test(t, func(t *testing.T) {
					h, began := handleIn(state), time.Now()
					h.Strategy = s
					ctx, cancel := context.WithTimeout(t.Context(), d)
					defer cancel()
					require.ErrorIs(t, h.Acquire(ctx, op), context.DeadlineExceeded)
					require.Equal(t, d, time.Since(began))

					h.Limit = timeout.After(d)
					require.ErrorIs(t, h.Acquire(t.Context(), op), timeout.ErrExpired)
					require.Equal(t, 2*d, time.Since(began))
					require.Equal(t, state, h.Load())
				})
			}
		}
	}
}

func TestAWaitWithNoDeadlineEndsAfterAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		require.ErrorIs(t, handleIn(word.Write).Acquire(t.Context(), &word.WriteLock), timeout.ErrExpired)
		require.Equal(t, time.Minute, time.Since(began))
	})
}

func TestLagIsAnEighthOfTheWait(t *testing.T) {
	for hold := time.Microsecond; hold < 10*time.Second; hold *= 3 {
		synctest.Test(t, func(t *testing.T) {
			h := handleIn(word.Write)
			done := start(t.Context(), h, &word.ReadLock)
			time.Sleep(hold)
			require.NoError(t, h.WriteUnlock())
			released := time.Now()
			require.NoError(t, <-done)
			require.LessOrEqual(t, time.Since(released), min(max(hold/8, 60*time.Microsecond), 4500*time.Microsecond), hold)
			require.Equal(t, word.Reader, h.Load())
		})
	}
}

func TestOnlyWritersRegister(t *testing.T) {
	for op, state := range blockers {
		synctest.Test(t, func(t *testing.T) {
			h, want := handleIn(state), state
			if op.Grant == word.Write {
				want += word.Waiter
			}
			ctx, cancel := context.WithCancel(t.Context())
			done := start(ctx, h, op)
			for range 2000 {
				require.Equal(t, want, h.Load(), op.Name)
				time.Sleep(time.Millisecond)
				synctest.Wait()
			}
			cancel()
			require.ErrorIs(t, <-done, context.Canceled)
			require.Equal(t, state, h.Load())
		})
	}
}

func TestClosingEndsAWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := handleIn(word.Reader)
		h.Gate = new(Gate)
		h.Gate.Init()
		done := start(t.Context(), h, &word.WriteLock)
		h.Gate.Close()
		require.Equal(t, word.Reader, h.Load())
		require.ErrorIs(t, <-done, ErrClosed)
	})
}

// sleepUntilFair sleeps until the next fair period begins.
func sleepUntilFair() {
	time.Sleep(fairEvery - time.Duration(uint64(clock.Now())%uint64(fairEvery)))
}

func TestAWriterGivesWayOnlyInTheFairPeriod(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := handleIn(word.Waiter) // as a waiter leaves it that is dead
		took := func() time.Duration {
			began := time.Now()
			require.NoError(t, h.WriteLock(t.Context()))
			require.NoError(t, h.WriteUnlock())
			return time.Since(began)
		}
		sleepUntilFair()
		require.InDelta(t, fairFor, took(), float64(shortestSleep))
		require.Zero(t, took())

		sleepUntilFair()
		h.Limit = timeout.After(8 * time.Millisecond)
		require.InDelta(t, time.Millisecond, took(), float64(shortestSleep))
	})
}

func TestARelockingWriterLetsASleeperIn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h, began := handleIn(word.Write), time.Now()
		go func() {
			assert.NoError(t, h.WriteLock(t.Context()))
			assert.LessOrEqual(t, time.Since(began), fairEvery+fairFor)
			assert.NoError(t, h.WriteUnlock())
		}()
		for synctest.Wait(); !h.Word.Unwanted(); synctest.Wait() {
			time.Sleep(time.Millisecond)
			synctest.Wait()
			require.NoError(t, h.WriteUnlock())
			require.NoError(t, h.WriteLock(t.Context()))
		}
	})
}

func TestAQueueServesInOrderUnderOneRegistration(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := handleIn(word.Write)
		key, served := queueKey{h.Word, &word.WriteLock}, make(chan int, 5)
		leaving, leave := context.WithCancel(t.Context())
		var all sync.WaitGroup
		for i, ctx := range []context.Context{leaving, t.Context(), leaving, t.Context(), t.Context()} {
			w := waiterFor(ctx, h, key.op)
			w.fake = true
			all.Go(func() {
				if w.pollInTurn(key) == nil {
					served <- i
					assert.NoError(t, h.WriteUnlock())
				}
			})
			synctest.Wait()
		}
		require.Equal(t, word.Write+word.Waiter, h.Load())
		leave()
		synctest.Wait()
		require.Equal(t, word.Write+word.Waiter, h.Load())
		require.NoError(t, h.WriteUnlock())
		all.Wait()
		require.Equal(t, []int{1, 3, 4}, []int{<-served, <-served, <-served})
		require.Zero(t, h.Load())
		require.False(t, key.occupied())
	})
}

func TestQueuedWritersAdmitReadersInTheFairPeriod(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := handleIn(0)
		w := waiterFor(t.Context(), h, &word.WriteLock)
		w.queued = true
		require.NoError(t, w.register())
		sleepUntilFair()
		go w.admitReaders()
		synctest.Wait()
		require.NoError(t, h.Acquire(t.Context(), &word.ReadLock))
		require.Equal(t, fairFor, fairLeft())
		time.Sleep(fairFor)
	})
}

func TestTheWatcherWakesAWaiterAndThenEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h, began := handleIn(word.Write), time.Now()
		w := waiterFor(t.Context(), h, &word.ReadLock)
		require.True(t, w.watch())
		require.Equal(t, spinEvery*longestSleep, time.Since(began), "it is woken to spin")

		time.AfterFunc(10*time.Millisecond, func() { assert.NoError(t, h.WriteUnlock()) })
		began = time.Now()
		require.True(t, w.watch())
		require.Equal(t, 3*longestSleep, time.Since(began))
	})
}
