package wait

import (
	"context"
	"time"

	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/cpu"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/timeout"
)

// The word lets a writer pass those who are registered. One that keeps doing so
// would starve them, so from time to time it offers them the lock instead.

const (
	// A short offer lasts until a spinning waiter has surely seen it. One that is not
	// taken up is not repeated at once, since the waiter may be asleep or dead.
	shortOffer = 500 * time.Nanosecond
	offerAgain = 3 * shortOffer

	// A waiter naps for an eighth of its wait, so a long offer lasts a quarter of the
	// time for which it has been passed. It comes each time that has doubled, and at
	// last once in recent, which is all that a dead waiter then costs.
	firstLongOffer = 200 * time.Microsecond
	longestOffer   = beat + time.Millisecond // which no Go waiter sleeps through
)

// Keeps is for a writer that has just taken the lock past someone registered. It
// returns true if the writer may keep it. Otherwise it has released the lock and
// made a short offer, and says how long an offer is due if that was not taken up.
func (c *Claim) Keeps() (keeps bool, longOffer time.Duration) {
	h := historyOf(c.Word)
	defer histories.Put(h)
	now := clock.Now()
	// A writer that comes by once in a while starves nobody, and owes no long offer.
	if h.passingSince == 0 || now-h.passed > 10*recent {
		h.passingSince, h.longOfferAt = now, now+firstLongOffer
	}
	if h.passed = now; now < h.keepUntil {
		return true, 0
	}
	_, _ = c.Target.Step(&word.WriteUnlock) // the next attempt reports a broken word
	for end := now + shortOffer; now < end; now = clock.Now() {
		if cpu.Pause(2); !onOffer(c.Word) {
			h.passingSince = 0
			return false, 0
		}
	}
	h.keepUntil = now + offerAgain
	if now < h.longOfferAt {
		return false, 0
	}
	passing := now - h.passingSince
	h.longOfferAt = now + min(passing, recent)
	return false, min(passing/4, longestOffer)
}

// onOffer reports whether w is free, and someone is registered for it.
func onOffer(w *word.Word) bool {
	s := w.Load()
	return s != 0 && s&word.Holds == 0
}

// Passed follows a write lock that was taken while the wait count is not zero.
func (h *Handle) Passed(ctx context.Context) error {
	defer h.Gate.KeepAlive()
	op := &word.WriteLock
	if !word.Valid(h.Word.Load()) {
		_ = h.Word.Do(&word.WriteUnlock)
		return h.Acquire(ctx, op) // which says what is wrong
	}
	left := longestOffer
	if h.Strategy != nil || h.Limit != (timeout.Limit{}) {
		t := budget.Start(ctx, budget.Limit(h.Limit))
		if left = t.Left() / 8; h.plain(&t) {
			return nil
		}
	}
	if busy(lineKey{h.Word, op}) && ctx.Err() == nil { // the one registered is one of ours
		_ = h.Word.Do(&word.WriteUnlock)
		return h.wait(ctx, op)
	}
	c := Claim{Word: h.Word, Target: h.Word}
	keeps, offer := c.Keeps()
	if keeps {
		return nil
	}
	if offer > 0 {
		for end := clock.Now() + min(offer, left); clock.Now() < end && onOffer(h.Word) && ctx.Err() == nil; {
			clock.Sleep(min(offer, firstLongOffer))
		}
	}
	if ok, err := h.step(op); ok || err != nil {
		return err
	}
	return h.wait(ctx, op)
}
