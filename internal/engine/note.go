package engine

import "github.com/seglock/seglock/internal/atom"

// A note says more about the record in its cell. It has the same count of uses in its
// upper bits, and means nothing once that has moved on. Release 814d5c1 neither writes
// nor reads notes, so a record without one must always be safe.
type note uint64

const (
	// unconfirmed says that the hold has not been handed to the caller, who therefore has
	// written nothing under it. It is set before the record is settled.
	unconfirmed note = 1 << iota
	// forName says that the bits from 2 up have the count of the binding that the hold is
	// wanted for. A binder's is zero. It is set before the word is taken.
	forName
	// inheritedHold, without forName, says that it was taken over and is not repaired yet.
	inheritedHold
)

// nameNote returns the part of a note that says which name of l is meant.
func (l Lock) nameNote() note {
	if !l.group.named() {
		return 0
	}
	return forName | note(l.binding>>countShift<<2)&note(oneUse-1)
}

func (h Hold) annotate(n note) { atom.Publish(&h.cell.note, h.stamp.freed()|uint64(n)) }

// Unconfirm says that the caller will write nothing under h before Confirm, so that its
// death marks nothing. That is for a call that takes several locks, or upgrades them from
// read locks. A Request can ask for the same from the start.
func (h Hold) Unconfirm() { h.annotate(unconfirmed) }

// Confirm comes last before a hold is handed to the caller.
func (h Hold) Confirm() {
	if h.Taken() {
		h.annotate(0)
	}
}

func (h Hold) inherited() bool {
	return h.Taken() && h.group.Outsiders && h.cell.note.Load() == h.stamp.freed()|uint64(inheritedHold)
}

// note returns that of the record, which was read before.
func (f found) note() note {
	if f.notes == nil {
		return 0
	}
	if n := f.notes.Load(); record(n).freed() == f.freed() {
		return note(n) & note(oneUse-1)
	}
	return 0
}

// mayHaveWritten is wrote, unless the hold never reached its caller.
func (f found) mayHaveWritten() bool { return f.wrote() && f.note()&unconfirmed == 0 }

// stranger reports whether f is for another name than l's.
func (f found) stranger(l Lock) bool {
	n := f.note() &^ unconfirmed
	return n&forName != 0 && n != l.nameNote()
}
