package doctor

import (
	"context"
	"fmt"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

// Force resets locks on the caller's word that no living JVM or other untracked
// process holds them or waits for them. Each changes only if it still is as shown;
// the others are returned as Remaining. Living tracked owners keep what they have.
// For a map it goes through the side table, and creates that if there is none.
//
// A lock of a table that is marked inconsistent loses the mark. One that loses a
// write or update hold gains it, so clearing both takes two calls.
//
// A dry run changes nothing and predicts the result. With an error Force still
// returns what it had done by then.
func (f *File) Force(ctx context.Context, shown map[Lock]rwulock.State, dryRun bool) (*Recovery, error) {
	r := &Recovery{DryRun: dryRun, Actions: []Action{}, Remaining: []Finding{}}
	locks := sortedLocks(shown)
	if err := f.checkLocks(locks); err != nil {
		return r, err
	}
	if err := f.refresh(); err != nil {
		return r, err
	}
	all, err := f.sample()
	if err != nil {
		return r, err
	}
	var due []Status
	for _, l := range locks {
		s := all[l]
		s.Lock, s.Name = l, f.name(l)
		if s.State.State != shown[l] {
			r.refuse(s, fmt.Sprintf("the word is %#x, not %#x", s.State.bits(), uint64(shown[l])))
		} else if s.excess() != 0 || s.Inconsistent {
			due = append(due, s)
		}
	}
	if dryRun || len(due) == 0 {
		for _, s := range due {
			r.forced(s)
		}
		return r, nil
	}
	return r, f.writable(ctx, func(t *locktable.Table, m *compat.Map) error {
		for _, s := range due {
			switch changed, err := f.force(ctx, t, m, s); {
			case err != nil:
				return err
			case changed:
				r.forced(s)
			default:
				r.refuse(s, "the word has just changed")
			}
		}
		return nil
	})
}

// excess is the part of the word that living tracked owners do not account for.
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

func (f *File) force(ctx context.Context, t *locktable.Table, m *compat.Map, s Status) (changed bool, err error) {
	if m != nil && s.Lock == globalLock {
		w, err := globalWord(m)
		return err == nil && w.CompareAndSwap(s.State.bits(), 0), err
	}
	// Opening the table has undone what was proven, which is no change by another hand.
	changed, err = t.Force(ctx, s.Group, s.Index, f.buried(s).State.State, 0)
	if !changed || err != nil || !s.Inconsistent {
		return changed, err
	}
	owner, err := t.NewOwner()
	if err != nil {
		return false, err
	}
	return true, closing(owner.Close, func() error {
		lock, err := owner.Lock(s.Group, s.Index)
		if err != nil {
			return err
		}
		return lock.Repair(ctx, func() error { return nil })
	})
}

func (r *Recovery) forced(s Status) {
	const mark = "the mark of inconsistency"
	cleared := describeParts(s.excess())
	if s.excess() == 0 {
		cleared = mark
	} else if s.Inconsistent {
		cleared += ", " + mark
	}
	r.Actions = append(r.Actions, Action{s.Lock, s.Name, s.State, cleared, s.excess()&exclusive != 0})
}

func (r *Recovery) refuse(s Status, why string) {
	r.Remaining = append(r.Remaining, Finding{Status: s, Verdict: "left alone: " + why, Next: "inspect the file again"})
}
