package locktable

import (
	"context"
	"errors"
	"fmt"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// A Hold is one or more locks that were taken together, in one mode. It belongs to no
// goroutine, and all its copies mean the same hold. Once it is unlocked, every call on
// any copy fails with [rwulock.ErrNotHeld], as it does on the zero Hold, and never
// touches someone else's hold.
//
// Holds are not reentrant: a goroutine that asks again for what it holds waits for
// itself, until its context ends. Even a second read lock waits if a writer does.
type Hold struct{ holds engine.Holds }

func only(h engine.Hold) Hold { return Hold{engine.Holds{First: h}} }

// Mode returns the mode of the hold, or zero once it is unlocked.
func (h Hold) Mode() rwulock.Mode { return h.holds.First.Mode() }

// Unlock releases the locks, in whichever mode they now have.
func (h Hold) Unlock() error { return h.holds.Unlock() }

// Upgrade turns an update hold into a write hold, once the readers have left. If the
// wait ends first, it is still an update hold. A read hold has only [Hold.TryUpgrade],
// because two readers that waited for each other would deadlock.
//
// Upgrading several locks waits for the first while it holds the last. That can deadlock,
// until a context ends, with others who take several. Write locks from the start cannot.
func (h Hold) Upgrade(ctx context.Context) error {
	_, err := h.change(&word.Upgrade, func(one engine.Hold) (bool, error) {
		err := one.Upgrade(ctx, timeout.Limit{})
		return err == nil, err
	})
	return err
}

// TryUpgrade changes to a stronger mode if that needs no wait, for all locks or none.
func (h Hold) TryUpgrade(to rwulock.Mode) (bool, error) {
	from := h.Mode()
	if from == 0 || to <= from || to > rwulock.Write {
		return false, errMode("upgrade", from, to)
	}
	return h.try(engine.Change(from, to))
}

// Downgrade changes to a weaker mode. No writer can get in between.
func (h Hold) Downgrade(to rwulock.Mode) error {
	from := h.Mode()
	if to >= from || to < rwulock.Read {
		return errMode("downgrade", from, to)
	}
	_, err := h.try(engine.Change(from, to))
	return err
}

func errMode(call string, from, to rwulock.Mode) error {
	if from == 0 {
		return named(call, rwulock.ErrNotHeld)
	}
	return fmt.Errorf("a change from mode %v to %v is no %s", from, to, call)
}

func (h Hold) try(op *word.Op) (bool, error) {
	return h.change(op, func(one engine.Hold) (bool, error) { return one.Try(op) })
}

// change applies op to each lock by way of step, and takes an upgrade back if one fails.
func (h Hold) change(op *word.Op, step func(engine.Hold) (bool, error)) (bool, error) {
	all := h.holds.All()
	if len(all) > 1 && op.Drop == word.Reader && h.Mode() == rwulock.Read {
		for _, one := range all {
			one.Unconfirm()
		}
		defer confirm(all)
	}
	for i, one := range all {
		ok, err := step(one)
		if ok {
			continue
		}
		if one.Mode() != 0 { // or its lock may have another name by now
			err = named(one.Lock().String(), err)
		}
		for j := 0; j < i && op.Grant > op.Drop; j++ {
			_, failed := all[j].Try(op.Reverse())
			err = errors.Join(err, failed)
		}
		return false, err
	}
	return true, nil
}

func confirm(holds []engine.Hold) {
	for _, one := range holds {
		one.Confirm()
	}
}

// takeAll takes n locks in turn, or none.
func takeAll(n int, r engine.Request, take func(i int, r engine.Request) (engine.Hold, error)) (Hold, error) {
	taken := make([]engine.Hold, n)
	ok, err := inTurn(n, r, func(i int, r engine.Request) (ok bool, err error) {
		taken[i], err = take(i, r)
		return taken[i].Taken(), err
	}, func(i int) error { return taken[i].Unlock() })
	if !ok {
		return Hold{}, err
	}
	confirm(taken)
	return Hold{engine.Together(taken)}, nil
}

// inTurn takes n locks unconfirmed, or none. One that needs a repair gets it while none of the
// others is held, since the repair may want them.
func inTurn(n int, r engine.Request, take func(i int, r engine.Request) (bool, error), release func(i int) error) (bool, error) {
	r.Unconfirmed = true
	for i := 0; i < n; i++ {
		r.Holding = i > 0
		ok, err := take(i, r)
		if ok {
			continue
		}
		var failed error
		for j := i - 1; j >= 0; j-- {
			failed = errors.Join(failed, release(j))
		}
		if !r.Holding || failed != nil || !errors.Is(err, ErrInconsistent) {
			return false, errors.Join(err, failed)
		}
		r.Holding = false
		if ok, err = take(i, r); !ok {
			return false, err
		}
		if err := release(i); err != nil {
			return false, err
		}
		i = -1
	}
	return true, nil
}

// holding calls fn with a hold that has been acquired, and unlocks it even if fn panics.
func holding(h Hold, acquired error, fn func(Hold) error) (err error) {
	if acquired != nil {
		return acquired
	}
	pending := &h
	defer func() {
		if pending != nil {
			_ = pending.Unlock() // the panic matters more
		}
	}()
	err, pending = fn(h), nil
	if failed := h.Unlock(); failed != nil {
		return errors.Join(err, failed)
	}
	return err
}

// repair calls fn with a write lock that may be marked or taken over.
func repair(h engine.Hold, acquired error, fn func() error) error {
	if acquired != nil {
		return acquired
	}
	return wait.Holding(func() error {
		if err := fn(); err != nil {
			return err
		}
		return h.ClearMark()
	}, h.EndRepair)
}
