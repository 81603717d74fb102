package engine

import (
	"fmt"

	"github.com/seglock/seglock/internal/word"
)

// Recovery where outsiders share the word. They keep no records, so a recount cannot
// tell their holds from those of the dead. Only a dead process's own record shows what
// it had, and only if it is trusted: if nobody can have reset the word since.

// provable returns the part of a trusted record that is safe to undo. A write or update
// hold is not: outsiders cannot be told that the data is in doubt.
func (r record) provable() share {
	s := r.before() & r.after() & registered
	if r.before()&holdMask == holdsRead && r.after()&holdMask == holdsRead {
		s |= holdsRead
	}
	return s
}

// suspicion returns the flags for what a record may have in the word beyond undone.
func (r record) suspicion(undone share) (flags uint32) {
	for _, s := range []share{r.before(), r.after()} {
		if hold := s & holdMask; hold != undone&holdMask {
			flags |= [...]uint32{0, suspectRead, suspectUpdate, suspectWrite}[hold]
		}
		if s&^undone&registered != 0 {
			flags |= suspectWait
		}
	}
	return flags
}

// undoProven takes a dead process's proven read and wait off the word, and reports the
// rest. Each step is recorded as its owner's would have been, so a death here turns a
// proof into a doubt, and nothing is undone twice.
func (l Lock) undoProven(e found, trusted bool) {
	var proven share
	if trusted {
		proven = e.provable()
	}
	// What the word lacks now, the dead have not left.
	if flags := e.suspicion(proven) & possible(l.word().Load()); flags != 0 {
		l.line().deadPID.Store(uint64(e.pid))
		if trusted && e.wrote() {
			flags |= orphaned
		}
		if l.line().flags.Or(flags); flags&orphaned != 0 {
			l.group.table.shared.orphans.Add(1)
		}
	}
	e.cell.Store(e.with(proven, proven))
	if proven&registered != 0 {
		l.recorded(e.cell, &word.Deregister)
	}
	if proven&holdsRead != 0 {
		l.recorded(e.cell, &word.ReadUnlock)
	}
}

// suspectParts are the parts of a word that the flags from suspectRead on are about.
var suspectParts = [...]uint64{word.Readers, word.Update, word.Write, word.Waiters, word.Exclusive}

// suspected returns the parts of a word that are under suspicion.
func suspected(flags uint32) (parts uint64) {
	for i, bits := range suspectParts {
		if flags&(suspectRead<<i) != 0 {
			parts |= bits
		}
	}
	return parts
}

// possible returns the suspects that a word has room for.
func possible(state uint64) (flags uint32) {
	for i, bits := range suspectParts {
		if state&bits != 0 {
			flags |= suspectRead << i
		}
	}
	return flags
}

// dropDisproved clears the suspects that the word, less the caller's hold, lacks.
func (l Lock) dropDisproved(hold uint64) {
	// In this order: a suspect is in the word before it is in the flags.
	flags := l.line().flags.Load()
	if gone := flags & suspects &^ possible(l.word().Load()-hold); gone != 0 {
		l.line().flags.CompareAndSwap(flags, flags&^gone)
	}
}

// suspicion is an addition to the error of a wait that ran out.
func (w *waiter) suspicion() string {
	if w.line().flags.Load()&possible(w.State()&w.blockers()) == 0 {
		return ""
	}
	return fmt.Sprintf(" (process %d died and may have left this; see Table.Force)", w.line().deadPID.Load())
}
