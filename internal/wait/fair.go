package wait

import (
	"context"
	"time"

	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/timeout"
)

// Writers barge, as the word allows, which is fast but can starve a sleeper. So a
// fair period comes round in which they leave a free lock to others. It outlasts
// any sleep. This is a matter of fairness only: at all times the word excludes.
const (
	fairFor   = longestSleep + time.Millisecond
	fairEvery = 16 * longestSleep
)

// fairLeft returns what is left of the fair period, or zero outside it.
func fairLeft() time.Duration {
	return max(fairFor-time.Duration(uint64(clock.Now())%uint64(fairEvery)), 0)
}

// Passed follows a write lock that was taken while the wait count is not zero.
func (h *Handle) Passed(ctx context.Context) error {
	defer h.Gate.KeepAlive()
	op := &word.WriteLock
	if !word.Valid(h.Word.Load()) {
		_ = h.Word.Do(&word.WriteUnlock)
		return h.Acquire(ctx, op) // which says what is wrong
	}
	offer, behind := fairLeft(), queueKey{h.Word, op}.occupied()
	if offer == 0 && !behind || ctx.Err() != nil {
		return nil
	}
	if h.Strategy != nil || h.Limit != (timeout.Limit{}) {
		t := budget.Start(ctx, budget.Limit(h.Limit))
		if offer = min(offer, t.Left()/8); h.plain(&t) {
			return nil
		}
	}
	_ = h.Word.Do(&word.WriteUnlock) // the next attempt reports a broken word
	began := clock.Now()
	for now := began; !behind && onOffer(h.Word) && now-began < offer && ctx.Err() == nil; now = clock.Tick(now) {
		if now-began > Round { // a spinner would have taken it
			clock.Wait(ctx, shortestSleep)
		}
	}
	return h.wait(ctx, op, behind)
}

// onOffer reports whether w is free, and someone is registered for it.
func onOffer(w *word.Word) bool {
	s := w.Load()
	return s != 0 && s&word.Holds == 0
}

// admitReaders keeps an endless queue of writers from shutting readers out, as it
// would with one of them registered at all times.
func (w *waiter) admitReaders() {
	if w.queued && w.op == &word.WriteLock && w.Word.Load()&word.Holds == 0 {
		if d := fairLeft(); d > 0 {
			w.withdraw()
			clock.Wait(w.ctx, min(d, w.timer.Left()))
		}
	}
}
