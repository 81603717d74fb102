package locktable

import (
	"context"
	"errors"
	"fmt"

	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

// Recovery where outsiders share the word. They keep no notes, so a recount cannot
// tell their holds from those of the dead.

// provable returns the part of a dead owner's note that is safe to undo. A write
// or update hold is not: outsiders cannot be told that the data is in doubt.
func (n note) provable() share {
	s := n.certain()
	if s&holdMask != holdsRead {
		s &^= holdMask
	}
	return s
}

// suspicion returns the flags for what a note may have in the word beyond undone.
func (n note) suspicion(undone share) (flags uint32) {
	for _, s := range []share{n.before(), n.after()} {
		if hold := s & holdMask; hold != undone&holdMask {
			flags |= [...]uint32{0, suspectRead, suspectUpdate, suspectWrite}[hold]
		}
		if s&^undone&registered != 0 {
			flags |= suspectWait
		}
	}
	return flags
}

// undoProven takes a dead owner's proven read and wait off the word, and reports
// the rest. Each step is noted as the owner's would have been, so a death here
// turns a proof into a doubt, and nothing is undone twice.
func (s *site) undoProven(dead int) {
	cell := s.table.note(dead, s.index)
	proven := note(cell.Load()).provable()
	s.report(dead, proven)
	if proven&registered != 0 {
		_, _ = noted(s.word, cell, &word.Deregister) // a word that lacks it needs no undoing
	}
	if proven&holdsRead != 0 {
		_, _ = noted(s.word, cell, &word.ReadUnlock)
	}
	settle(cell, 0)
}

// report moves all of a dead owner's note but keep to the lock's suspects.
func (s *site) report(dead int, keep share) {
	cell := s.table.note(dead, s.index)
	if flags := note(cell.Load()).suspicion(keep); flags != 0 {
		s.line.deadPID.Store(s.table.slots[dead].pid.Load())
		s.line.flags.Or(flags)
	}
	settle(cell, keep)
}

// possible returns the suspects that a word has room for.
func possible(state uint64) (flags uint32) {
	for i, bits := range []uint64{word.Readers, word.Update, word.Write, word.Waiters} {
		if state&bits != 0 {
			flags |= suspectRead << i
		}
	}
	return flags
}

// dropDisproved clears the suspects that the word, less the caller's hold, lacks.
func (s *site) dropDisproved(hold uint64) {
	// In this order: a suspect is in the word before it is in the flags.
	flags := s.line.flags.Load()
	if gone := flags & suspects &^ possible(s.word.Load()-hold); gone != 0 {
		s.line.flags.CompareAndSwap(flags, flags&^gone)
	}
}

// suspicion is an addition to the error of a wait that ran out.
func (s *site) suspicion() string {
	if s.line.flags.Load()&possible(s.word.Load()) == 0 {
		return ""
	}
	return fmt.Sprintf(" (process %d died and may have left this; see Table.Force)", s.line.deadPID.Load())
}

// Force takes off a lock's word everything that no living owner of this table has:
// what dead processes left, and the holds and waits of outsiders, except for keep.
// It does so only if the word still is as shown, and reports whether it was. The
// caller vouches that keep, usually zero, is all that living outsiders have.
//
// If that ends a write or update hold, the lock is marked inconsistent, except in
// a side table, whose data has a repair of its own.
func (t *Table) Force(ctx context.Context, group string, index int, shown, keep rwulock.State) (changed bool, err error) {
	s, err := t.find(group, index)
	if err != nil {
		return false, err
	}
	var refused error
	force := func() bool {
		if !t.bury() {
			return false
		}
		c := t.census([]site{s}, nil)[0]
		if c.unsure || c.state != uint64(shown) {
			return c.state != uint64(shown)
		}
		if c.living += uint64(keep); !word.Valid(uint64(keep)) || keep != 0 && !c.covers() {
			refused = fmt.Errorf("force %s: cannot keep %v of %v: %w", s.name(), keep, shown, rwulock.ErrNotHeld)
			return true
		}
		mark := !t.def.beside && c.dirties() && s.line.flags.Or(inconsistent)&inconsistent == 0
		if changed = s.word.CompareAndSwap(c.state, c.living); changed {
			s.line.flags.And(^suspects)
			t.wakeAll()
		} else if mark {
			s.line.flags.And(^inconsistent)
		}
		return true
	}
	err = t.persist(ctx, "force "+s.name(), func() bool { return t.exclusively(force) })
	return changed, errors.Join(err, refused)
}
