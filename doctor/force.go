package doctor

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

// ForceOptions adjusts [File.Force]. The zero value is the default.
type ForceOptions struct {
	// DryRun is as in [RecoverOptions].
	DryRun bool
}

// Force clears locks on the caller's word that their untracked holders, such as JVMs,
// are dead. Each changes only if it still is as shown; the others are returned as
// Remaining. Living tracked processes keep what they have. It never creates a side table.
//
// If a holder is alive after all, or had half written something, that loses data: copy
// the file first.
//
// Unless the file is provably unused, whoever is queued behind a hold is taken to be alive. So
// the waits of a held lock stay, and so does an update lock that waits for readers, as
// in a JVM's put. If they are dead too, the lock is stuck again, and the next call
// takes the next of them.
//
// A lock of a table that is marked inconsistent loses the mark. One that loses a
// write or update hold gains it, so clearing both takes two calls.
//
// It fails with compat.ErrRepairing while a map is being repaired.
// With an error Force still returns what it had done by then.
func (f *File) Force(ctx context.Context, shown map[LockID]rwulock.State, o ForceOptions) (*Recovery, error) {
	r := &Recovery{DryRun: o.DryRun, Actions: []Action{}, Remaining: []Finding{}}
	locks := sortedLocks(shown)
	if err := f.refresh(); err != nil {
		return r, err
	}
	if err := f.checkLocks(locks); err != nil {
		return r, err
	}
	if !o.DryRun {
		if err := f.takeTurn(); err != nil {
			return r, err
		}
		defer f.endTurn()
	}
	all, err := f.sample()
	if err != nil {
		return r, err
	}
	inUse := sync.OnceValue(func() bool { return f.inUse() != "" })
	var direct, tracked []plan
	for _, l := range locks {
		p := plan{Status: all[l]}
		p.LockID, p.Name = l, f.name(l)
		if queued := f.queued(p.Status); queued != 0 && inUse() {
			p.keep = queued
		}
		switch {
		case p.State.State != shown[l]:
			r.refuse(p.Status, fmt.Sprintf("the word is %#x, not %#x", p.State.bits(), uint64(shown[l])))
		case p.excess() == p.keep && !p.Inconsistent:
			if p.keep != 0 {
				r.refuse(p.Status, "a living process holds it, and those queued behind may be alive too")
			}
		case o.DryRun:
			r.forced(p)
		case f.m != nil && f.untracked():
			direct = append(direct, p)
		default:
			tracked = append(tracked, p)
		}
	}
	if err := f.forceWords(ctx, r, direct); err != nil || len(tracked) == 0 {
		return r, err
	}
	return r, f.writable(ctx, func(t *locktable.Table) error {
		for _, p := range tracked {
			changed, err := f.force(ctx, t, p)
			if err != nil {
				return err
			}
			r.report(p, changed)
		}
		return nil
	})
}

// A plan is a lock to be forced, and the part of its excess that is to stay.
type plan struct {
	Status
	keep uint64
}

// queued is the part of the excess that would be no different if its untracked
// process were alive, because a hold is in its way.
func (f *File) queued(s Status) uint64 {
	bits := s.State.bits()
	if !f.hasOutsiders(s.LockID) || !s.State.Valid() || bits&word.Holds == 0 {
		return 0
	}
	excess := f.recovered(s).excess()
	if upgrading(bits) {
		return excess & (word.Waiters | word.Update)
	}
	return excess & word.Waiters
}

// excess is the part of the word that living tracked processes do not account for.
func (s Status) excess() uint64 {
	if !s.State.Valid() {
		return s.State.bits()
	}
	living := stateOf(s.living())
	bits := s.State.bits() &^ (living.bits() & exclusive)
	bits -= uint64(min(s.State.Readers(), living.Readers()))
	// Of a table's waiters, one that wants to write may be registered in the word.
	for _, p := range s.Waiters {
		if !p.Dead && p.Mode == rwulock.Write && stateOf(bits).Waiters() > 0 {
			return bits - word.Waiter
		}
	}
	return bits
}

// forceWords forces locks of a map that no table knows of.
func (f *File) forceWords(ctx context.Context, r *Recovery, plans []plan) error {
	if len(plans) == 0 {
		return nil
	}
	file, err := f.openWords()
	if err != nil {
		return err
	}
	return closing(file.Close, func() error {
		if err := file.Share(ctx); err != nil { // not beside Chronicle's recovery
			return err
		}
		locks := make([]Status, len(plans))
		for i, p := range plans {
			locks[i] = p.Status
		}
		words, err := f.locate(file, locks)
		if err != nil {
			return err
		}
		for i, p := range plans {
			r.report(p, words[i].CompareAndSwap(p.State.bits(), p.keep))
		}
		return nil
	})
}

func (f *File) force(ctx context.Context, t *locktable.Table, p plan) (changed bool, err error) {
	s := p.Status
	// Opening the table has undone what was proven, which is no change by another hand.
	shown := f.recovered(s).State.State
	if s.IsNamed() {
		return forceNamed(ctx, t, s, shown)
	}
	changed, err = t.Force(ctx, s.Group, s.Index, shown, rwulock.State(p.keep))
	if !changed || err != nil || !s.Inconsistent {
		return changed, err
	}
	return true, t.At(s.Group, s.Index).Repair(ctx, repairNothing)
}

func repairNothing() error { return nil }

// forceNamed looks the name's index up afresh, and clears the mark by name. Another name
// can get that index only once the lock is free, and then Force finds nothing to take.
func forceNamed(ctx context.Context, t *locktable.Table, s Status, shown rwulock.State) (changed bool, err error) {
	listed, err := t.Status()
	if err != nil {
		return false, err
	}
	i := slices.IndexFunc(listed, func(now locktable.Status) bool { return now.Name == s.Name })
	if i < 0 {
		return shown == 0, nil
	}
	changed, err = t.Force(ctx, "", listed[i].Index, shown, 0)
	if !changed || err != nil || !s.Inconsistent {
		return changed, err
	}
	return true, t.Repair(ctx, s.Name, repairNothing)
}

func (r *Recovery) report(p plan, changed bool) {
	if changed {
		r.forced(p)
	} else {
		r.refuse(p.Status, "the word has just changed")
	}
}

func (r *Recovery) forced(p plan) {
	const mark = "the mark of inconsistency"
	taken := p.excess() - p.keep
	a := Action{LockID: p.LockID, Name: p.Name, Before: p.State, Cleared: describeParts(taken), MayHaveWritten: taken&exclusive != 0}
	if taken == 0 {
		a.Cleared = mark
	} else if p.Inconsistent {
		a.Cleared += ", " + mark
	}
	if p.keep != 0 {
		a.Kept = describeParts(p.keep)
	}
	r.Actions = append(r.Actions, a)
}

func (r *Recovery) refuse(s Status, why string) {
	r.Remaining = append(r.Remaining, Finding{Status: s, Verdict: "left alone: " + why, Next: "inspect the file again"})
}
