package locktable

import (
	"context"
	"fmt"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

// What an owner adds to the engine's holds: it remembers them, and lets reads nest.

func (l *Lock) wait(ctx context.Context, mode rwulock.Mode) error {
	if l.mode == 0 && !l.owner.closed && l.keep(l.lock.Quick(mode), mode) {
		return nil
	}
	_, err := l.acquire(ctx, engine.Request{Mode: mode})
	return err
}

func (l *Lock) try(mode rwulock.Mode) (bool, error) {
	return l.acquire(context.Background(), engine.Request{Mode: mode, Try: true})
}

func (l *Lock) acquire(ctx context.Context, r engine.Request) (bool, error) {
	if nested, err := l.admit(r.Mode); nested || err != nil {
		return nested, err
	}
	r.Limit = l.owner.limit
	h, err := l.lock.Acquire(ctx, r)
	return l.keep(h, r.Mode), l.fail(err)
}

// admit refuses what no wait could cure, and grants a nested read.
func (l *Lock) admit(mode rwulock.Mode) (nested bool, err error) {
	switch err = l.owner.refusal(); {
	case err != nil:
	case l.mode == 0:
		return false, nil
	case l.mode != rwulock.Read || mode != rwulock.Read:
		err = fmt.Errorf("%w (%v)", ErrHeld, l.mode)
	case l.lock.Marked():
		err = ErrInconsistent
	default:
		l.nested++
		return true, nil
	}
	return false, l.fail(named(mode.String()+" lock", err))
}

func (l *Lock) keep(h engine.Hold, mode rwulock.Mode) bool {
	if h.Taken() {
		l.owner.clock++
		l.hold, l.mode, l.taken = h, mode, l.owner.clock
	}
	return h.Taken()
}

func (l *Lock) require(call string, mode rwulock.Mode) error {
	switch {
	case l.owner.closed:
		return l.fail(named(call, offheap.ErrClosed))
	case l.mode != mode:
		return l.fail(fmt.Errorf("%s: %w by this owner: %v", call, rwulock.ErrNotHeld, l.State()))
	}
	return nil
}

func (l *Lock) change(from, to rwulock.Mode) (bool, error) {
	op := engine.Change(from, to)
	if err := l.require(op.Name, from); err != nil {
		return false, err
	}
	if l.nested > 0 {
		return false, l.fail(fmt.Errorf("%s: %w (%v)", op.Name, ErrHeld, l.mode))
	}
	ok, err := l.hold.Try(op)
	return ok, l.changed(err)
}

func (l *Lock) downgrade(from, to rwulock.Mode) error {
	_, err := l.change(from, to)
	return err
}

// changed follows every change of mode, whatever its result.
func (l *Lock) changed(err error) error {
	l.mode = l.hold.Mode()
	return l.fail(err)
}

func (l *Lock) unlock(mode rwulock.Mode) error {
	switch {
	case l.mode != mode:
		return l.require(mode.String()+" unlock", mode)
	case l.nested > 0:
		l.nested--
		return nil
	}
	l.mode = 0
	return l.fail(l.hold.Release(mode))
}

func (l *Lock) unlockAny() error {
	if l.mode == 0 {
		return l.fail(named("unlock", rwulock.ErrNotHeld))
	}
	return l.unlock(l.mode)
}

// fail is small enough to be inlined, so that a success costs no call.
func (l *Lock) fail(err error) error {
	if err == nil {
		return nil
	}
	return l.named(err)
}

func (l *Lock) named(err error) error { return named(l.String(), err) }
