package engine

import (
	"context"
	"fmt"
	"runtime"

	"github.com/seglock/seglock/internal/word"
)

// Taking away what no living record accounts for.

// counted calls fn with the count of l after a whole recovery, while l is barred and
// no other recovery can run. fn gets a record of l that has no share, which it may keep.
func (l Lock) counted(ctx context.Context, fn func(c count, own Hold) (kept bool, err error)) error {
	t := l.group.table
	return t.persist(ctx, func() (bool, error) {
		return t.exclusively(func() (done bool, err error) {
			if done, err = t.undoDead(); !done {
				return false, err
			}
			// If this process dies, its record leads the next recovery to the bar.
			own, err := l.emptyRecord()
			if err != nil {
				return false, err
			}
			counts, err := t.census([]Lock{l}, nil)
			kept := false
			if done = err == nil && !counts[0].unsure; done {
				kept, err = fn(counts[0], own)
			}
			if l.finishRecovery(nil); !kept {
				own.cell.record.Store(own.stamp.freed())
			}
			return done, err
		})
	})
}

// Force takes off the word everything that no living record has, except for keep, if
// the word still is as shown. Package locktable documents it.
func (l Lock) Force(ctx context.Context, shown, keep uint64) (changed bool, err error) {
	err = l.counted(ctx, func(c count, _ Hold) (bool, error) {
		if c.state != shown {
			return false, nil
		}
		if c.living += keep; !word.Valid(keep) || keep != 0 && !c.covers() {
			return false, fmt.Errorf("cannot keep %s of %s: %w", word.Describe(keep), word.Describe(shown), word.ErrNotHeld)
		}
		flags := &l.line().flags
		mark := l.group.hasMarks() && (c.exclusive() || !word.Valid(c.state)) && flags.Or(inconsistent)&inconsistent == 0
		// The proof goes first: it must never outlast the hold that it is about.
		proof := uint32(0)
		if c.exclusive() {
			proof = flags.And(^orphaned) & orphaned
		}
		if changed = l.word().CompareAndSwap(c.state, c.living); changed {
			flags.And(^suspects | orphaned)
		} else if flags.Or(proof); mark {
			flags.And(^inconsistent)
		}
		return false, nil
	})
	return changed, err
}

// hasMarks is false where outsiders share a foreign file, whose data has a repair of its own.
func (g *Group) hasMarks() bool { return !g.table.beside || !g.Outsiders }

// TakeOver makes the update or write lock of a dead holder the caller's, without
// changing the word, so that nobody can get in before the data is repaired. That holder
// must be proven dead by its record, or else the caller vouches for it, and then the
// word must still be as shown. Otherwise TakeOver returns no Hold.
func (l Lock) TakeOver(ctx context.Context, vouched bool, shown uint64) (h Hold, err error) {
	err = l.counted(ctx, func(c count, own Hold) (bool, error) {
		flags := &l.line().flags
		if !word.Valid(c.state) || !c.exclusive() || flags.Load()&orphaned == 0 && (!vouched || c.state != shown) {
			return false, nil
		}
		// The record comes first, so that a death here leaves the proof in place.
		mode := shareOf(c.state & (word.Update | word.Write))
		own.cell.record.Store(own.stamp.with(mode, mode))
		flags.And(^(orphaned | suspectUpdate | suspectWrite))
		h = own
		return true, nil
	})
	return h, err
}

// Abandon undoes TakeOver, for a caller that has the only copy of h and could not repair.
// The word stays as it is, and the lock is orphaned again if its holder was proven dead.
func (h Hold) Abandon(proven bool) error {
	mode := h.Mode()
	if mode == 0 {
		return fmt.Errorf("abandon: %w", word.ErrNotHeld)
	}
	if !proven {
		return h.free()
	}
	// The proof comes while the record still keeps others out, and the news once it is gone.
	defer runtime.KeepAlive(h.group)
	h.Lock().line().flags.Or(orphaned | suspectRead<<(mode-1))
	err := h.free()
	h.group.table.shared.orphans.Add(1)
	return err
}

// Orphaned reports whether l's update or write lock is proven to be a dead process's.
func (l Lock) Orphaned() bool {
	defer runtime.KeepAlive(l.group)
	return l.line().flags.Load()&possible(l.State())&orphaned != 0
}

// Orphans is a number that changes whenever a lock becomes orphaned.
func (t *Table) Orphans() uint64 {
	defer runtime.KeepAlive(t)
	return t.shared.orphans.Load()
}
