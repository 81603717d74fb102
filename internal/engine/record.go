package engine

import (
	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/word"
)

// A record is what a process has written down about one hold or one wait, so that
// others can undo it. It has the share of the word before its latest step in bits 0 to
// 2, the share after in bits 3 to 5, the lock's id in bits 6 to 29, and in the rest a
// count of its cell's uses. A cell whose record names no lock is free.
//
// Every step on a word has the same order:
//
//  1. Write the intent: a record whose two shares differ.
//  2. If the step gains anything, look at the lock's flags, and back out if need be.
//  3. Change the word, with one CAS.
//  4. Write the result: a record whose two shares are equal, or a free one.
//
// So while a record is settled the word has exactly its share, and otherwise one of
// the two. The intent of a gain is itself a CAS, which no later load can pass. Whoever
// sets a flag and then reads the records therefore either sees the intent, or has its
// flag seen.
type record uint64

const (
	sharesMask record = 1<<6 - 1
	idShift           = 6
	maxID             = 1<<24 - 1
	idMask     record = maxID << idShift
	oneUse     record = 1 << 30
)

func (r record) before() share { return share(r) & shareMask }
func (r record) after() share  { return share(r) >> 3 & shareMask }
func (r record) settled() bool { return r.before() == r.after() }
func (r record) id() uint32    { return uint32(r & idMask >> idShift) }
func (r record) free() bool    { return r&idMask == 0 }

// stamp returns what tells this use of the cell from every other.
func (r record) stamp() record { return r &^ sharesMask }

// next returns the stamp of a free cell's next use.
func (r record) next(id uint32) record { return r&^(oneUse-1) + oneUse | record(id)<<idShift }

func (r record) with(before, after share) uint64 { return uint64(r.stamp() | record(before|after<<3)) }

// freed keeps the count, so that a Hold of this use matches no later one.
func (r record) freed() uint64 { return uint64(r &^ (oneUse - 1)) }

// wrote reports whether r's process may have been changing the data. One that was just
// acquiring had not begun, and one that was releasing had finished.
func (r record) wrote() bool {
	return r.before()&holdMask >= holdsUpdate && r.after()&holdMask >= holdsUpdate
}

// held reports whether r has a hold whether or not its step went through.
func (r record) held() bool { return r.before()&holdMask != 0 && r.after()&holdMask != 0 }

// A share is one record's part of a word: nothing, a hold, or a registered wait. In
// format 1 it can be both. The holds have the values of rwulock.Mode.
type share uint64

const (
	holdsRead share = iota + 1
	holdsUpdate
	holdsWrite
	registered

	holdMask  = registered - 1
	shareMask = 7
)

// bits returns what s adds to the word.
func (s share) bits() uint64 { return word.HoldOf(s) + uint64(s/registered)*word.Waiter }

func shareOf(bits uint64) share {
	// The write and update bits, 31 and 30, become 3 and 2.
	return share(bits&word.Reader | bits>>29&2 | (bits>>31&1)*3 | (bits>>32&1)*uint64(registered))
}

// recorded applies an op that only a bar can block, for the only user of a settled record.
// If the word lacks what op drops, someone has reset it, and the record drops it too.
func (l Lock) recorded(cell *atom.Uint64, op *word.Op) (done bool) {
	if op.Grant != 0 && l.line().flags.Load()&barred != 0 {
		return false
	}
	r := record(cell.Load())
	before := r.before()
	after := shareOf(before.bits() - op.Drop + op.Grant)
	cell.Store(r.with(before, after))
	done = (op.Grant == 0 || l.line().flags.Load()&barred == 0) && l.word().Do(op) == nil
	if !done && op.Grant != 0 {
		after = before
	}
	cell.Store(r.with(after, after))
	return done
}
