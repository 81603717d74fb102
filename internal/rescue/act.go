package rescue

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// act carries out the verdicts, and reports whether that changed anything.
func (r *run) act(ctx context.Context) (acted bool, err error) {
	findings := r.judge()
	// The holder of another lock may be alive and waiting for one that only a dead wait blocks, or
	// for a map's global lock. Those come first, and then that holder gets time to go on.
	first := func(f Finding) bool { return f.Floor&word.Holds == 0 || r.Map != nil && f.ID == SegmentID(-1) }
	holdBack, rest := false, slices.DeleteFunc(slices.Clone(findings), first)
	for _, f := range append(slices.DeleteFunc(findings, func(f Finding) bool { return !first(f) }), rest...) {
		if o := r.outcomes[f.ID]; f.Take == 0 && !f.Unmark || !r.wanted(f.ID) || o != nil && o.Left != "" && o.Left != Held {
			continue
		}
		if f.Proof == Forced && holdBack && !first(f) {
			continue
		}
		o := Outcome{Status: f.Status}
		if before := r.outcomes[f.ID]; before != nil {
			o = *before
		}
		earlier := o
		o.Taken, o.Unmarked, o.Left, o.Why = 0, false, "", ""
		if err = r.free(ctx, f, &o); err != nil {
			o.leave(Failed, err.Error())
		}
		// Whoever has the same hold in the next sample is another.
		r.traces[f.ID].floor, o.Kept = word.Minus(f.Floor, o.Taken), f.Stuck-f.Take
		freed := o.Taken != 0 || o.Unmarked
		if earlier.Taken != 0 || earlier.Unmarked {
			o.Taken, o.Unmarked = word.Plus(o.Taken, earlier.Taken), o.Unmarked || earlier.Unmarked
		}
		if freed || o.Left != "" {
			*r.outcome(f.Status) = o
		}
		if acted = acted || freed; err != nil {
			break
		}
		holdBack = holdBack || o.Taken != earlier.Taken && first(f) && !r.AsShown
	}
	return acted, err
}

// free takes off a word what a verdict allows, and mends what the dead's hold guarded. If it
// cannot mend, that hold stays, so that nobody reads or builds on the damage.
func (r *run) free(ctx context.Context, f Finding, o *Outcome) error {
	segment, _ := r.Segment(f.ID)
	mendsMap := r.MendMap && r.Mendable(f.ID)
	if mendsMap && (f.Take&word.Exclusive != 0 || !word.Valid(f.Word)) {
		// The dead holder keeps the others out already. What would stop the repair is better
		// found while the hold is still its own.
		if err := r.prepareMend(segment, o); err != nil || o.Left != "" {
			return err
		}
	}
	if r.DryRun {
		o.Taken, o.Unmarked, o.Proof = f.Take, f.Unmark, cmp.Or(o.Proof, f.Proof)
		return nil
	}
	w, err := r.openWriter(ctx)
	if err != nil {
		return err
	}
	taken, h, err := r.take(ctx, w, f)
	if err != nil {
		return err
	}
	if taken != 0 {
		o.Proof = cmp.Or(o.Proof, f.Proof)
	}
	if h == nil {
		if o.Taken = taken; !f.Unmark {
			return nil
		}
		return r.unmark(ctx, w, o)
	}
	repaired := false
	return wait.Holding(func() (err error) {
		switch ctx := context.WithoutCancel(ctx); { // stopping would only prolong the outage
		case mendsMap:
			err = r.mend(ctx, h, segment, o, true)
		case r.Mend != nil:
			if err = r.upgrade(ctx, h, o); err == nil && o.Left == "" {
				if err = r.Mend(ctx, f.ID); err == nil {
					err = h.ClearMark()
				}
			}
		case !f.Unmark:
			h.Mark()
		default:
			if err = r.upgrade(ctx, h, o); err == nil && o.Left == "" {
				o.Unmarked, err = true, h.ClearMark()
			}
		}
		repaired = err == nil && o.Left == ""
		return err
	}, func() error {
		if !repaired { // the caller's word does not turn into a proof
			o.Taken = taken &^ word.Exclusive
			return h.Abandon(f.Proof != Forced)
		}
		o.Taken = taken
		return h.Unlock()
	})
}

// take has the judge confirm a verdict, and takes what it still allows.
func (r *run) take(ctx context.Context, w *writer, f Finding) (taken uint64, h hold, err error) {
	if f.Take == 0 {
		return 0, nil, nil
	}
	c := &Recount{Word: f.Word, Verdict: f.Verdict, Untracked: r.lockedByUntracked}
	if segment, ok := r.Segment(f.ID); ok {
		c.Line, c.List = segment+1, r.listLedgers
	}
	// A stopped process can keep the count from ending, and other locks may be waiting.
	counting, cancel := context.WithTimeout(ctx, max(r.Observation, leastPatience))
	defer cancel()
	taken, h, err = w.reclaim(counting, f.Status, c.Prepare, c.Choose)
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		err = nil
	}
	return taken, h, cmp.Or(err, c.Err)
}

// upgrade gives up soon, since a reader may be waiting for a lock that is yet to be freed.
func (r *run) upgrade(ctx context.Context, h hold, o *Outcome) error {
	if h.Mode() == rwulock.Write {
		return nil
	}
	// Busy readers can hide a dead one from the count, until this wait keeps them out.
	waiting, done := context.WithCancel(ctx)
	var counting sync.WaitGroup
	counting.Go(func() {
		dead := Finding{Status: Status{ID: o.ID, listedAt: o.Index}, Verdict: Verdict{Proof: Counted, Take: word.Readers}}
		for Pause(waiting, 2*time.Millisecond) == nil && r.allTracked(false) {
			_, _, _ = r.take(waiting, r.writer, dead) // the upgrade reports what stays
		}
	})
	err := h.Upgrade(ctx, timeout.After(max(r.Observation, leastPatience)))
	done()
	counting.Wait()
	if errors.Is(err, timeout.ErrExpired) {
		o.leave(Held, "it has readers that stay")
		return nil
	}
	return err
}

// unmark clears the mark of a lock, after the caller's repair if there is one.
func (r *run) unmark(ctx context.Context, w *writer, o *Outcome) error {
	h, err := w.acquire(ctx, o.ID, rwulock.Write, max(r.Observation, leastPatience))
	if errors.Is(err, timeout.ErrExpired) && ctx.Err() == nil {
		o.leave(Held, "it is marked, and stays held")
		return nil
	} else if err != nil {
		return err
	}
	return wait.Holding(func() error {
		if r.Mend != nil {
			if err := r.Mend(ctx, o.ID); err != nil {
				return err
			}
		}
		o.Unmarked = true
		return h.ClearMark()
	}, h.Unlock)
}

// probe waits a while for the write lock of each lock that is about to be forced. That keeps
// readers and updaters from coming back, however short their pauses, so the living drain away.
func (r *run) probe(ctx context.Context) error {
	var probes sync.WaitGroup
	defer probes.Wait()
	for _, f := range r.judge() {
		if f.Proof != Forced && f.Left != Blocked || f.Stuck&word.Holds == 0 || !word.Valid(f.Word) {
			continue
		}
		w, err := r.openWriter(ctx)
		if err != nil {
			return err
		}
		probes.Go(func() {
			t, left := r.traces[f.ID], new(timeout.Error)
			if h, err := w.acquire(ctx, f.ID, rwulock.Write, (r.Observation+3)/4); err == nil {
				t.floor &^= word.Holds
				_ = h.Unlock() // the next sample shows a word that is broken
			} else if errors.As(err, &left) {
				t.floor = word.Min(t.floor, left.State)
			}
		})
	}
	return nil
}
