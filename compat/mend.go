package compat

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/timeout"
)

// inherit takes over a dead holder's update or write lock, mends and releases. If it cannot
// mend, the lock stays held, so that nobody reads or builds on the damage.
func (r *repairer) inherit(ctx context.Context, l *LockRepair, s *sighting) error {
	// The dead holder keeps the others out already. What would stop the repair is better
	// found while the hold is still its own.
	plan, err := r.m.examine(l.Segment)
	if err != nil {
		return err
	}
	if r.object(l, plan); l.Left != "" || r.DryRun {
		if r.note(l, plan); l.Proof == ProofTracked && !r.orphaned(l.Segment) {
			l.leaveChanged() // so the plan may be of another repair's work in progress
		}
		return nil
	}
	if len(plan.Removals) > 0 {
		if err := r.openSaveFile(); err != nil {
			return err
		}
	}
	own, err := r.m.takeOver(ctx, l.Segment, s.hold, l.Proof != ProofTracked)
	if err != nil {
		return err
	}
	if own == nil {
		living, err := r.living(l.Segment)
		if l.leaveChanged(); living&uint64(exclusive) != 0 {
			l.leaveToTheLiving()
		}
		return err
	}
	// From here on, stopping would only prolong the outage.
	if err := r.mend(context.WithoutCancel(ctx), l, s.readers); err != nil || l.Left != "" {
		// An error may pass, so the proof stays. A finding would only be made again.
		return errors.Join(err, own.abandon(err != nil && l.Proof == ProofTracked))
	}
	return own.release()
}

// object leaves a lock if the plan for it must not be carried out.
func (r *repairer) object(l *LockRepair, plan *chronicle.Report) {
	switch lost := l.Lost + countLost(plan); {
	case plan.BeyondRepair != "":
		l.leave(LeftDamaged, "no killed writer explains that "+plan.BeyondRepair)
	case lost > 1 && !r.DropDamaged:
		l.leave(LeftLossy, fmt.Sprintf("%d entries would be lost, and a killed writer explains only one", lost))
	}
}

func countLost(plan *chronicle.Report) (lost int) {
	for _, gone := range plan.Removals {
		if gone.Lost {
			lost++
		}
	}
	return lost
}

func (r *repairer) note(l *LockRepair, plan *chronicle.Report) {
	l.Faults, l.Unchecked = append(l.Faults, faultsOf(l.Segment, plan)...), r.m.unchecked(plan)
	if l.Left == "" {
		l.Removed, l.Lost = l.Removed+len(plan.Removals), l.Lost+countLost(plan)
		for _, gone := range plan.Removals {
			if gone.Lost && gone.Key != nil && gone.Value != nil {
				l.Restorable++
			}
		}
	}
}

// mend needs the update or write lock, and may upgrade it. Up to deadReaders may be dropped for that.
func (r *repairer) mend(ctx context.Context, l *LockRepair, deadReaders int) error {
	const passes = 8 // a kill needs one
	for pass := 0; ; pass++ {
		plan, err := r.m.examine(l.Segment)
		if err != nil {
			return err
		}
		// A dead writer may have left chunks taken where Java wastes some too, which is no fault.
		if len(plan.Faults) == 0 && (pass > 0 || l.Proof == "") {
			return nil
		}
		if r.object(l, plan); l.Left == "" && pass == passes {
			l.leave(LeftDamaged, "faults remain: "+plan.Faults[0].Text)
		}
		if l.Left != "" || r.DryRun {
			r.note(l, plan)
			return nil
		}
		if l.Segment == GlobalSegment {
			r.note(l, plan)
			return r.m.data.MendGlobal()
		}
		if len(plan.Removals) > 0 { // while lookups can still go on
			if err := r.save(l.Segment, plan.Removals); err != nil {
				return err
			}
		}
		if plan.MovesSlots() {
			if err := r.upgrade(ctx, l, deadReaders); err != nil || l.Left != "" {
				return err
			}
		}
		r.note(l, plan)
		r.m.data.Mend(plan)
	}
}

func (r *repairer) upgrade(ctx context.Context, l *LockRepair, deadReaders int) error {
	s := r.m.segment(l.Segment)
	if s.State().WriteLocked() {
		return nil
	}
	if deadReaders > 0 && l.Proof == ProofForced {
		// Living readers hid them so far. This wait keeps those out.
		err := s.With(nil, timeout.After(r.Observation)).Upgrade(ctx)
		var expired *timeout.Error
		if !errors.As(err, &expired) {
			return err
		}
		if err := r.drop(ctx, l, word.Readers, min(expired.State&word.Readers, uint64(deadReaders))); err != nil || l.Left != "" {
			return err
		}
	}
	return s.Upgrade(ctx)
}

// mendFree mends under locks that it takes in the ordinary way.
func (r *repairer) mendFree(ctx context.Context, locks []int) error {
	done := map[int]bool{}
	for _, l := range r.report.Locks {
		done[l.Segment] = l.Left != "" || l.State&exclusive != 0 && (r.DryRun || l.Segment == GlobalSegment)
	}
	for _, index := range locks {
		if done[index] {
			continue
		}
		l := LockRepair{Segment: index}
		mend := func() error { return r.mend(ctx, &l, 0) }
		var err error
		switch s := r.m.segment(max(index, 0)); {
		case r.DryRun:
			err = mend()
		case index == GlobalSegment:
			err = r.m.holdGlobal(ctx, mend)
		default:
			err = s.With(nil, timeout.After(max(r.Observation, leastPatience))).UpdateLock(ctx)
			if err == nil {
				err = wait.Holding(mend, s.unlockExclusive)
			} else if errors.Is(err, timeout.ErrExpired) && ctx.Err() == nil {
				err = r.passOver(&l)
			}
		}
		if len(l.Faults) > 0 || err != nil {
			r.record(l, err)
		}
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

// leastPatience is how long even the briefest repair waits for a living holder.
const leastPatience = 100 * time.Millisecond

// passOver reports the faults of a segment whose lock cannot be had.
func (r *repairer) passOver(l *LockRepair) error {
	plan, err := r.m.examine(l.Segment)
	if err == nil {
		l.State = r.m.stateOf(l.Segment)
		l.leave(LeftHeld, "it stays locked, and needs a repair of all segments once it is free")
		r.note(l, plan)
	}
	return err
}

// adoptOrphans gives a segment the tiers that dead writers took and never linked.
func (r *repairer) adoptOrphans(ctx context.Context) error {
	before, adoptable, err := r.m.data.Orphans()
	if len(before) == 0 {
		return err
	}
	l, segment := LockRepair{Segment: GlobalSegment}, 0
	for _, done := range r.report.Locks { // most likely the one that wanted it
		if done.Left == "" && done.Segment != GlobalSegment && done.State&exclusive != 0 {
			segment = done.Segment
		}
	}
	var orphans []uint64
	// lost narrows them to those that no living writer has linked meanwhile.
	lost := func() (err error) {
		orphans, adoptable, err = r.m.data.Orphans()
		orphans = slices.DeleteFunc(orphans, func(tier uint64) bool { return !slices.Contains(before, tier) })
		return err
	}
	idle, err := r.awaitWriters(ctx)
	if err := errors.Join(err, lost()); err != nil || len(orphans) == 0 {
		return err
	}
	for _, tier := range orphans {
		l.Faults = append(l.Faults, orphanFault(tier))
	}
	switch s := r.m.segment(segment); {
	case !adoptable:
		l.leave(LeftDamaged, "no killed writer explains a broken chain, or entries in a tier that is in none")
	case !idle:
		l.leave(LeftHeld, "a lock is still held, whose holder may be about to link a tier")
	case !r.DryRun:
		err = s.Write(ctx, func() error {
			return r.m.holdGlobal(ctx, func() error { // which keeps other repairs from them
				err := lost()
				for i := 0; i < len(orphans) && adoptable && err == nil; i++ {
					err = r.m.data.Adopt(segment, orphans[i])
				}
				return err
			})
		})
	}
	if errors.Is(err, ErrDamaged) {
		l.leave(LeftDamaged, err.Error())
		err = nil
	}
	r.record(l, err)
	return err
}

// awaitWriters reports whether all who now hold an update or write lock release it in time.
func (r *repairer) awaitWriters(ctx context.Context) (bool, error) {
	planned := map[int]bool{}
	for _, l := range r.report.Locks {
		planned[l.Segment] = r.DryRun && l.Left == ""
	}
	deadline := time.Now().Add(r.Observation)
	for _, index := range r.m.allLocks() {
		for !planned[index] && r.m.stateOf(index)&exclusive != 0 {
			if err := pause(ctx, 100*time.Microsecond); err != nil || time.Now().After(deadline) {
				return false, err
			}
		}
	}
	return true, nil
}

func (r *repairer) openSaveFile() (err error) {
	if r.saved == nil {
		if r.saved, err = r.m.createSaveFile(r.SaveDir); err != nil {
			return fmt.Errorf("save the entries to be removed: %w", err)
		}
	}
	return nil
}

func (r *repairer) save(segment int, removals []chronicle.Removal) error {
	if err := r.openSaveFile(); err != nil {
		return err
	}
	if err := writeSaved(r.saved, segment, removals); err != nil {
		return fmt.Errorf("save the entries to be removed: %w", err)
	}
	r.report.Saved = r.saved.Name()
	return nil
}

func (r *repairer) closeSaveFile() error {
	if r.saved == nil {
		return nil
	}
	if err := r.saved.Close(); err != nil || r.report.Saved != "" {
		return err
	}
	return os.Remove(r.saved.Name())
}
