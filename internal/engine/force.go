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
// prepare comes before each count.
func (l Lock) counted(ctx context.Context, prepare func(), fn func(c count, own Hold) (kept bool, err error)) error {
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
			prepare()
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
	err = l.counted(ctx, func() {}, func(c count, _ Hold) (bool, error) {
		if c.state != shown {
			return false, nil
		}
		if c.living += keep; !word.Valid(keep) || keep != 0 && !c.covers() {
			return false, fmt.Errorf("cannot keep %s of %s: %w", word.Describe(keep), word.Describe(shown), word.ErrNotHeld)
		}
		flags := &l.line().flags
		mark := l.group.marksWhenForced() && (c.exclusive() || !word.Valid(c.state)) && flags.Or(inconsistent)&inconsistent == 0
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

// marksWhenForced is also true of a struct that outsiders share, which has no such repair.
func (g *Group) marksWhenForced() bool { return g.hasMarks() || g.table.fields.Load() != 0 }

// A Census is a word, and what a table knows of it, at one instant.
type Census struct {
	Word      uint64
	Living    uint64 // the shares of the living tracked processes
	Suspected uint64 // the most that dead ones may have left
	Orphaned  bool   // its update or write lock is proven to be a dead one's
}

// Reclaim takes what choose returns, as far as the word has it beyond the shares of the living.
// Read locks and waits come off the word. An update or write lock stays on it and becomes the
// caller's, so that nobody can get in before the data is repaired. A word that no lock can be
// becomes such a write lock too. prepare is called before the word is read.
func (l Lock) Reclaim(ctx context.Context, prepare func(), choose func(Census) uint64) (taken uint64, h Hold, err error) {
	err = l.counted(ctx, prepare, func(c count, own Hold) (bool, error) {
		flags := &l.line().flags
		taken = choose(Census{c.state, c.living, suspected(flags.Load()), flags.Load()&orphaned != 0})
		hold := uint64(0)
		if word.Valid(c.state) {
			taken = l.word().Take(word.Min(taken, word.Minus(c.state, c.living)))
			hold = taken & word.Exclusive
		} else {
			if c.living&word.Holds == 0 {
				hold = word.Write
			}
			if taken == 0 || !l.word().CompareAndSwap(c.state, c.living|hold) {
				taken, hold = 0, 0
			}
		}
		if hold != 0 {
			// The record comes first, so that a death here leaves the proof in place.
			own.cell.record.Store(own.stamp.with(shareOf(hold), shareOf(hold)))
			flags.And(^(orphaned | suspectUpdate | suspectWrite))
			h = own
		}
		l.dropDisproved(0)
		return h.Taken(), nil
	})
	return taken, h, err
}

// TakeOver reclaims an update or write lock whose holder is proven dead by its record.
func (l Lock) TakeOver(ctx context.Context) (Hold, error) {
	_, h, err := l.Reclaim(ctx, func() {}, func(c Census) uint64 {
		if c.Orphaned && word.Valid(c.Word) {
			return word.Exclusive
		}
		return 0
	})
	return h, err
}

// Mark says that the data under a reclaimed hold was not repaired, where that can be said.
func (h Hold) Mark() {
	if h.group.marksWhenForced() {
		h.Lock().line().flags.Or(inconsistent)
	}
}

// Abandon gives a reclaimed hold back, for a caller that has the only copy of h and could not repair.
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
	h.Lock().wakeAll() // those who would repair it
	return err
}

// Orphaned reports whether l's update or write lock is proven to be a dead process's.
func (l Lock) Orphaned() bool {
	defer runtime.KeepAlive(l.group)
	return l.line().flags.Load()&possible(l.State())&orphaned != 0
}
