package locktable

import (
	"errors"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/word"
)

// A share is one owner's part of one word: a hold, or none, and perhaps a
// registered wait.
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
func (s share) bits() uint64 {
	return [...]uint64{0, word.Reader, word.Update, word.Write}[s&holdMask] + uint64(s/registered)*word.Waiter
}

func shareOf(bits uint64) share {
	// The write and update bits, 31 and 30, become 3 and 2.
	return share(bits&word.Reader | bits>>29&2 | (bits>>31&1)*3 | (bits>>32&1)*uint64(registered))
}

// A note is what an owner has written down about one lock, so that others can
// undo it: the share it had before its latest step in bits 0 to 2, the share it
// has after in bits 3 to 5, and from bit 8 a count of all writes to the note.
//
// An owner notes its intent, changes the word, and notes the result. So while the
// two shares are equal the word has exactly that share, and while they differ it
// has one of the two. The count lets a reader tell a note that stood still from
// one that came back to where it was.
type note uint64

const noteTick = 1 << 8

func (n note) before() share { return share(n) & shareMask }
func (n note) after() share  { return share(n) >> 3 & shareMask }
func (n note) empty() bool   { return n%noteTick == 0 }
func (n note) settled() bool { return n.before() == n.after() }

// next returns the note that follows n.
func (n note) next(before, after share) note {
	return (n | (noteTick - 1)) + 1 | note(before|after<<3)
}

// certain returns the part that the word has whether or not a step went through.
func (n note) certain() share {
	s := n.before() & n.after() & registered
	if n.before()&holdMask == n.after()&holdMask {
		s |= n.before() & holdMask
	}
	return s
}

func settle(cell *atom.Uint64, s share) { atom.Publish(cell, uint64(note(cell.Load()).next(s, s))) }

// noted applies op to w, between two writes to a settled note that has what op drops.
func noted(w *word.Word, cell *atom.Uint64, op *word.Op) (bool, error) {
	n := note(cell.Load())
	before := n.before()
	// A hopeless attempt writes nothing: a death between the two writes leaves doubt.
	_, ok, err := op.Next(w.Load())
	if ok {
		after := shareOf(before.bits() - op.Drop + op.Grant)
		n = n.next(before, after)
		atom.Publish(cell, uint64(n))
		if ok, err = w.Step(op); ok {
			before = after
		}
	} else if err == nil {
		return false, nil
	}
	// If someone reset the word, the note must not go on claiming a part of it.
	if errors.Is(err, word.ErrNotHeld) {
		before &^= holdMask
	} else if errors.Is(err, word.ErrWaitUnderflow) {
		before &^= registered
	}
	atom.Publish(cell, uint64(n.next(before, before)))
	return ok, err
}
