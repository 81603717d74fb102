package wait

import (
	"context"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/yield"
)

func waiterFor(ctx context.Context, h *Handle, op *word.Op) *waiter {
	return &waiter{Handle: *h, ctx: ctx, op: op, timer: budget.Start(ctx, budget.Limit{})}
}

func TestASpinnerRegistersOnlyToWriteBehindReaders(t *testing.T) {
	for _, c := range []struct {
		op           *word.Op
		state, after uint64
	}{
		{&word.WriteLock, word.Reader, word.Reader + word.Waiter},
		{&word.Upgrade, word.Update + word.Reader, word.Update + word.Reader + word.Waiter},
		{&word.WriteLock, word.Write, word.Write},
		{&word.WriteLock, word.Update, word.Update},
		{&word.UpdateLock, word.Update + word.Reader, word.Update + word.Reader},
		{&word.ReadLock, word.Reader + word.Waiter, word.Reader + word.Waiter},
	} {
		synctest.Test(t, func(t *testing.T) {
			w := waiterFor(t.Context(), handleIn(c.state), c.op)
			_, ok, err := w.firstRound(new(History))
			require.NoError(t, err)
			require.False(t, ok)
			require.Equal(t, c.after, w.Load(), c.op.Name)
		})
	}
}

func TestAFirstRoundBacksOffAndIsRemembered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := waiterFor(t.Context(), handleIn(0), &word.WriteLock)
		h := &History{lock: w.Word.Addr(), ended: clock.Now(), short: hot, earned: backOffFor}
		last, ok, err := w.firstRound(h)
		h.End(last)
		require.NoError(t, err)
		require.True(t, ok)
		require.Equal(t, clock.Now()+backOffFor, h.ended)
	})
}

func TestEachSleepEarnsAsLongASpinForOneHeadAtATime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rounds := func() int {
			w := waiterFor(t.Context(), handleIn(word.Write), &word.ReadLock)
			ok, err := w.spinAlone(w.pause(yield.Wait{Elapsed: 8 * time.Millisecond, Left: time.Second}))
			require.NoError(t, err)
			require.False(t, ok)
			return w.timer.Attempts()
		}
		require.Equal(t, int(time.Millisecond/Round), rounds())
		require.False(t, spinning.Swap(true))
		defer spinning.Store(false)
		require.Zero(t, rounds())
	})
}

func TestAWriterDoesNotSpinPastItsQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := handleIn(word.Waiter)
		key := queueKey{h.Word, &word.WriteLock}
		q, _ := key.join()
		defer key.leave(q)
		began := time.Now()
		require.NoError(t, h.wait(t.Context(), key.op, false))
		require.Equal(t, shortestSleep, time.Since(began))
	})
}

func TestASpinStopsOnceTheWaitHasToEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rounds := func(ctx context.Context, g *Gate) int {
			w := waiterFor(ctx, handleIn(word.Write), &word.ReadLock)
			w.Gate = g
			ok, err := w.spin(spinRounds, 0)
			require.NoError(t, err)
			require.False(t, ok)
			return w.timer.Attempts()
		}
		cancelled, cancel := context.WithCancel(t.Context())
		cancel()
		require.Equal(t, spinRounds, rounds(t.Context(), &Unowned))
		require.Equal(t, 1, rounds(cancelled, &Unowned))
		require.Equal(t, 1, rounds(t.Context(), Shut))
	})
}

func TestASpinLetsAHolderOnItsThreadRun(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	// Gosched may return to its caller at once, but not often.
	const spins = 20
	won := 0
	for range spins {
		h, released := handleIn(word.Write), make(chan error)
		go func() { released <- h.WriteUnlock() }()
		ok, err := waiterFor(t.Context(), h, &word.ReadLock).spin(spinRounds, 0)
		assert.NoError(t, err)
		require.NoError(t, <-released)
		if ok {
			won++
		}
	}
	require.Greater(t, won, spins/2)
}
