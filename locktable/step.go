package locktable

import (
	"context"
	"errors"
	"fmt"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

// Everything that a lock does without waiting.

// alone applies op if the owner has the share before and nobody else has any.
// It is noted, spelled out for the one case that has to be fast.
func (l *Lock) alone(op *word.Op, before, after share) bool {
	n := note(l.note.Load())
	if !word.Fast || n%noteTick != note(before|before<<3) {
		return false
	}
	n = n.next(before, after)
	atom.Publish(l.note, uint64(n))
	if !l.word.CompareAndSwap(op.Drop, op.Grant) {
		atom.Publish(l.note, uint64(n.next(before, before)))
		return false
	}
	atom.Publish(l.note, uint64(n.next(after, after)))
	return true
}

// quiet reports whether the lock has no turn, mark or recovery to respect.
func (l *Lock) quiet() bool {
	return l.line.gate.Load()|uint64(l.line.flags.Load())|uint64(l.nested) == 0 && !l.gate.Closed()
}

func (l *Lock) lock(ctx context.Context, op *word.Op, after share) error {
	if l.quiet() && l.alone(op, shareOf(op.Drop), after) {
		return l.granted(op)
	}
	return l.acquire(ctx, op)
}

func (l *Lock) try(op *word.Op, after share) (bool, error) {
	if l.quiet() && l.alone(op, shareOf(op.Drop), after) {
		err := l.granted(op)
		return err == nil, err
	}
	ok, err := l.attempt(op)
	// Someone who only ever tries must still get past the dead.
	if !ok && err == nil && l.table.inquest() {
		return l.attempt(op)
	}
	return ok, err
}

// attempt is a newcomer's one try.
func (l *Lock) attempt(op *word.Op) (bool, error) {
	if nested, err := l.admit(op); nested || err != nil {
		return nested, err
	}
	if !l.mayPass(op) {
		return false, nil
	}
	ok, err := l.step(op)
	if ok {
		err = l.granted(op)
	}
	return ok && err == nil, err
}

// admit refuses what no wait could cure, and grants a nested read.
func (l *Lock) admit(op *word.Op) (nested bool, err error) {
	// A reader does not wait for an updater, so it would not notice a dead one.
	if op == &word.ReadLock && l.word.Load()&word.Update != 0 {
		l.table.inquest()
	}
	if err := l.usable(op.Name); err != nil {
		return false, err
	}
	switch held := l.Held(); {
	case held == rwulock.Read && op == &word.ReadLock:
		l.nested++
		return true, nil
	case op.Drop == 0 && held != 0, op.Drop == word.Reader && l.nested > 0:
		return false, l.fail(op.Name, fmt.Errorf("%w (%v)", ErrHeld, held))
	case op.Drop != 0:
		return false, l.requireHold(op.Name, op.Drop)
	}
	return false, nil
}

func (l *Lock) usable(call string) error {
	switch {
	case l.gate.Closed():
		return l.fail(call, l.table.whyClosed())
	case l.line.flags.Load()&inconsistent != 0 && !l.repairing:
		return l.fail(call, ErrInconsistent)
	}
	return nil
}

func (l *Lock) requireHold(call string, hold uint64) error {
	switch {
	case l.owner.closed:
		return l.fail(call, offheap.ErrClosed)
	case share(l.Held()) != shareOf(hold):
		return l.fail(call, fmt.Errorf("%w by this owner: %v", rwulock.ErrNotHeld, l.State()))
	}
	return nil
}

func (l *Lock) fail(call string, err error) error {
	return fmt.Errorf("%s: %s: %w", l.name(), call, err)
}

// granted follows every successful acquire or upgrade, and may take it back.
// Recovery marks a lock before it frees it, and Close shuts the gate before it
// looks for holds, so only a look after the CAS is sure to see either.
func (l *Lock) granted(op *word.Op) error {
	if op.Drop == 0 {
		l.owner.clock++
		l.taken = l.owner.clock
	}
	if l.line.flags.Load() == 0 && !l.gate.Closed() {
		return nil
	}
	return l.reconsider(op)
}

func (l *Lock) reconsider(op *word.Op) error {
	l.dropDisproved(op.Grant)
	err := l.usable(op.Name)
	if err != nil {
		_, undo := l.step(op.Reverse())
		err = errors.Join(err, undo)
	}
	return err
}

// step applies op, and wakes whoever that may let in.
func (l *Lock) step(op *word.Op) (bool, error) {
	ok, err := noted(l.word, l.note, op)
	if err != nil {
		return false, fmt.Errorf("%s: %w", l.name(), err)
	}
	if ok && op.Drop != 0 && op.Grant != word.Write && l.line.asleep.Load() != 0 {
		l.released(op)
	}
	return ok, nil
}

func (l *Lock) unlock(op *word.Op, before share) error {
	if l.nested != 0 || !l.alone(op, before, 0) {
		return l.release(op)
	}
	if l.line.asleep.Load() != 0 {
		l.released(op)
	}
	return nil
}

// release applies an unlock or a downgrade.
func (l *Lock) release(op *word.Op) error {
	if err := l.requireHold(op.Name, op.Drop); err != nil {
		return err
	}
	if l.nested > 0 {
		l.nested--
		return nil
	}
	_, err := l.step(op)
	return err
}

func (l *Lock) unlockAny() error {
	held := share(l.Held())
	if held == 0 {
		return l.fail("unlock", rwulock.ErrNotHeld)
	}
	return l.unlock(word.Unlock(held.bits()), held)
}

// retire cuts the lock off from a slot that will be someone else's.
func (l *Lock) retire() { l.gate, l.note = wait.Shut, new(atom.Uint64) }
