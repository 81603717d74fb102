package rescue

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/ledger"
	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// How a map is mended.

// mostContexts is how many stale checksums a killed writer is taken to explain. Java leaves
// one for each context that it has open.
const mostContexts = 64

// prepareMend looks at a segment before its lock is taken. In a dry run that is all.
func (r *run) prepareMend(segment int, o *Outcome) error {
	plan, err := r.Map.Examine(segment, r.KeepDoubtful)
	if err != nil {
		return err
	}
	if r.object(o, plan, true); o.Left != "" || r.DryRun {
		o.note(plan, true)
	} else if len(plan.Removals) > 0 {
		return r.openSaveFile()
	}
	return nil
}

// object leaves a lock if the plan for it must not be carried out.
func (r *run) object(o *Outcome, plan *chronicle.Report, inherited bool) {
	lost, stale := o.Lost, 0
	for _, gone := range plan.Removals {
		if gone.Lost {
			lost++
		}
		if gone.Lost && gone.Stale && inherited {
			stale++
		}
	}
	switch {
	case plan.BeyondRepair != "":
		o.leave(Damaged, "no killed writer explains that "+plan.BeyondRepair)
	case lost-min(stale, mostContexts) > 1 && !r.DropDamaged:
		o.leave(Lossy, fmt.Sprintf("%d entries would be lost, which is more than a killed writer explains", lost))
	}
}

func (o *Outcome) note(plan *chronicle.Report, inherited bool) {
	o.Faults, o.Unchecked = append(o.Faults, plan.Faults...), plan.Unchecked
	if o.Left != "" {
		return
	}
	for _, gone := range plan.Removals {
		if o.Removed++; gone.Lost {
			o.Lost++
		}
		if gone.Lost && gone.Key != nil && gone.Value != nil {
			o.Restorable++
		}
	}
	if inherited && o.Doubtful == nil {
		for _, key := range plan.Doubtful {
			o.Doubtful = append(o.Doubtful, bytes.Clone(key))
		}
	}
}

// mend needs the update or write lock, and may upgrade it. It is inherited if it was a dead holder's.
func (r *run) mend(ctx context.Context, h hold, segment int, o *Outcome, inherited bool) error {
	const passes = 8 // a kill needs one
	for pass := 0; ; pass++ {
		plan, err := r.writer.data.Examine(segment, r.KeepDoubtful)
		// A dead writer may have left chunks taken where Java wastes some too, which is no fault.
		if err != nil || len(plan.Faults) == 0 && (pass > 0 || !inherited) {
			return err
		}
		if r.object(o, plan, inherited); o.Left == "" && pass == passes {
			o.leave(Damaged, "faults remain: "+plan.Faults[0].Text)
		}
		if o.Left == "" && plan.NeedsWriteLock() {
			if err := r.upgrade(ctx, h, o); err != nil || o.Left != "" {
				return err
			}
		}
		if o.Left == "" {
			if err := r.save(segment, plan.Removals); err != nil {
				return err
			}
		}
		if o.note(plan, inherited); o.Left != "" {
			return nil
		}
		if err := r.writer.data.Mend(plan); err != nil {
			return err
		}
	}
}

// finish mends the damage that lies under no stuck lock, and deletes the ledgers that have served.
func (r *run) finish(ctx context.Context) error {
	if r.MendMap && r.Mendable(SegmentID(-1)) {
		// Java frees an entry's chunks before it asks for a tier to move it to, and gives up after 2 s.
		global := r.outcomes[SegmentID(-1)]
		all := global != nil && global.Left == ""
		for segment := -1; segment < r.Map.Segments; segment++ {
			if all || r.All && r.wanted(SegmentID(segment)) {
				if err := cmp.Or(r.mendFree(ctx, segment), ctx.Err()); err != nil {
					return err
				}
			}
		}
		if err := r.adoptOrphans(ctx); err != nil {
			return err
		}
	}
	if !r.DryRun {
		r.dropLedgers()
	}
	return nil
}

// mendFree mends under a lock that it takes in the ordinary way.
func (r *run) mendFree(ctx context.Context, segment int) (err error) {
	o, mode := Outcome{Status: Status{ID: SegmentID(segment)}}, rwulock.Update
	if done := r.outcomes[o.ID]; done != nil && (done.Left != "" || done.Taken&word.Exclusive != 0 && (r.DryRun || segment < 0)) {
		return nil
	}
	if segment < 0 {
		mode = rwulock.Write
	}
	if !r.DryRun {
		err = r.holding(ctx, o.ID, mode, func(h hold) error { return r.mend(ctx, h, segment, &o, false) })
	}
	if held := errors.Is(err, timeout.ErrExpired) && ctx.Err() == nil; held || r.DryRun {
		var plan *chronicle.Report
		if plan, err = r.Map.Examine(segment, r.KeepDoubtful); err == nil {
			if r.object(&o, plan, false); held {
				o.Word = r.mapWord(segment)
				o.leave(Held, "it stays locked, and needs a repair of all segments once it is free")
			}
			o.note(plan, false)
		}
	}
	return r.report(o, err)
}

// report adds an outcome that is not about a stuck lock, if it has anything to say.
func (r *run) report(o Outcome, err error) error {
	if err != nil {
		o.leave(Failed, err.Error())
	}
	if len(o.Faults) > 0 || err != nil {
		r.Outcomes = append(r.Outcomes, &o)
	}
	return err
}

func (r *run) holding(ctx context.Context, id ID, mode rwulock.Mode, fn func(hold) error) error {
	w, err := r.openWriter(ctx)
	if err != nil {
		return err
	}
	h, err := w.acquire(ctx, id, mode, max(r.Observation, leastPatience))
	if err != nil {
		return err
	}
	return wait.Holding(func() error { return fn(h) }, h.Unlock)
}

// adoptOrphans gives a segment the tiers that dead writers took and never linked.
func (r *run) adoptOrphans(ctx context.Context) error {
	orphans, adoptable, err := r.Map.Orphans()
	if len(orphans) == 0 {
		return err
	}
	// lost narrows them to those that no living writer has linked meanwhile.
	lost := func() error {
		now, ok, err := r.Map.Orphans()
		orphans, adoptable = slices.DeleteFunc(orphans, func(tier uint64) bool { return !slices.Contains(now, tier) }), ok
		return err
	}
	idle, err := r.awaitWriters(ctx)
	if err := errors.Join(err, lost()); err != nil || len(orphans) == 0 {
		return err
	}
	o, segment := Outcome{Status: Status{ID: SegmentID(-1)}}, 0
	for _, tier := range orphans {
		o.Faults = append(o.Faults, chronicle.OrphanFault(tier))
	}
	for _, done := range r.Outcomes { // most likely the one that wanted it
		if index, ok := r.Segment(done.ID); ok && done.Taken&word.Exclusive != 0 {
			segment = max(index, 0)
		}
	}
	switch {
	case !adoptable:
		o.leave(Damaged, "no killed writer explains a broken chain, or entries in a tier that is in none")
	case !idle:
		o.leave(Held, "a lock is still held, whose holder may be about to link a tier")
	case !r.DryRun:
		err = r.holding(ctx, SegmentID(segment), rwulock.Write, func(hold) error {
			return r.holding(ctx, SegmentID(-1), rwulock.Write, func(hold) error {
				err := lost()
				for i := 0; i < len(orphans) && adoptable && err == nil; i++ {
					err = r.writer.data.Adopt(segment, orphans[i])
				}
				return err
			})
		})
	}
	if errors.Is(err, chronicle.ErrDamaged) {
		o.leave(Damaged, err.Error())
		err = nil
	} else if errors.Is(err, timeout.ErrExpired) && ctx.Err() == nil {
		o.leave(Held, err.Error())
		err = nil
	}
	return r.report(o, err)
}

// awaitWriters reports whether all who now hold an update or write lock release it in time.
func (r *run) awaitWriters(ctx context.Context) (bool, error) {
	deadline := time.Now().Add(max(r.Observation, leastPatience))
	for segment := -1; segment < r.Map.Segments; segment++ {
		if o := r.outcomes[SegmentID(segment)]; r.DryRun && o != nil && o.Left == "" {
			continue
		}
		for r.mapWord(segment)&word.Exclusive != 0 {
			if time.Sleep(100 * time.Microsecond); ctx.Err() != nil || time.Now().After(deadline) {
				return false, ctx.Err()
			}
		}
	}
	return true, nil
}

// dropLedgers deletes those of dead JVMs of whose claims the words have nothing left.
func (r *run) dropLedgers() {
	for _, l := range r.Agents() {
		if l.Dead && !slices.ContainsFunc(l.Claims(), r.lingers) {
			r.ledgers.Remove(l.ID)
		}
	}
}

// lingers reports whether a word may still have what a dead JVM claims. The living come and go, so
// one look that lacks it settles that.
func (r *run) lingers(c ledger.Claim) bool {
	left := c.Bits
	for i := 0; i < 1000 && left != 0; i++ {
		left = word.Min(left, r.mapWord(c.Line-1))
	}
	return left != 0
}
