package locktable

import (
	"context"
	"fmt"

	"github.com/seglock/seglock/internal/race"
	"github.com/seglock/seglock/internal/word"
)

// Waits that end without a hold.

var (
	waitForRelease  = word.Op{Name: "write lock or wait"}
	waitForVariable = word.Op{Name: "wait for variable"}
)

// WriteLockOrWait takes the write lock if it can do so at once, and returns true.
// Otherwise it waits until the lock has been released, and returns false without
// taking it. That suits work which the holder may be doing on everyone's behalf,
// such as flushing a log: on false, check whether it is done, and if not call again.
func (l *Lock) WriteLockOrWait(ctx context.Context) (bool, error) {
	if ok, err := l.TryWriteLock(); ok || err != nil {
		return ok, err
	}
	return false, l.wait(ctx, &waitForRelease, watchesRelease, func(w *waiter, q *queue) (bool, error) {
		return q.due(want(w.owner.slot.want.Load()), w.word.Load()), nil
	})
}

// Variable returns the lock's 64-bit variable. It starts at zero, and keeps its
// value from one hold to the next.
func (l *Lock) Variable() uint64 {
	defer l.table.gate.KeepAlive()
	return l.line.variable.Load()
}

// SetVariable sets the variable and wakes those who wait for it. The owner must
// hold the write lock, and keeps it. This is how a long holder reports progress.
func (l *Lock) SetVariable(v uint64) error {
	if err := l.requireHold("set variable", word.Write); err != nil {
		return err
	}
	race.Release(l.word.Addr(), false)
	l.line.variable.Store(v)
	for _, e := range l.scan().entries {
		if e.wants.kind() == watchesVariable {
			l.table.wake(e.slot)
		}
	}
	return nil
}

// WaitForVariable waits until the variable differs from old, or nobody holds the
// write lock. It returns the variable, and whether the write lock was free.
func (l *Lock) WaitForVariable(ctx context.Context, old uint64) (value uint64, free bool, err error) {
	if share(l.Held()) == holdsWrite {
		return 0, false, l.fail(waitForVariable.Name, fmt.Errorf("%w (write)", ErrHeld))
	}
	look := func(*waiter, *queue) (bool, error) {
		free = l.word.Load()&word.Write == 0
		value = l.Variable()
		race.Acquire(l.word.Addr(), false)
		return free || value != old, l.usable(waitForVariable.Name)
	}
	done, err := look(nil, nil)
	if !done && err == nil {
		err = l.wait(ctx, &waitForVariable, watchesVariable, look)
	}
	return value, free && err == nil, err
}
