package engine

import (
	"context"
	"fmt"
	"runtime"

	"github.com/seglock/seglock/internal/race"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// Waits that end without a hold.

var (
	waitForRelease  = word.Op{Name: "write lock or wait"}
	waitForVariable = word.Op{Name: "wait for variable"}
)

// WriteOrWait takes the write lock if it can do so at once. Otherwise it waits until
// the lock has been released, and returns no Hold.
func (l Lock) WriteOrWait(ctx context.Context, limit timeout.Limit) (Hold, error) {
	seen := l.line().releases.Load()
	h, err := l.Acquire(ctx, Request{Mode: rwulock.Write, Try: true})
	if h.Taken() || err != nil {
		return h, err
	}
	w := waiter{Lock: l, Request: Request{Limit: limit}, op: &waitForRelease, kind: watchesRelease, over: func() bool {
		return l.line().releases.Load() != seen || l.State()&word.Holds == 0
	}}
	_, err = w.run(ctx)
	return Hold{}, err
}

// Variable returns the lock's variable.
func (l Lock) Variable() uint64 {
	defer runtime.KeepAlive(l.group)
	return l.line().variable.Load()
}

// SetVariable sets the variable under the write lock, and wakes those who wait for it.
func (h Hold) SetVariable(v uint64) error {
	if h.Mode() != rwulock.Write {
		return fmt.Errorf("set variable: %w", word.ErrNotHeld)
	}
	l := h.Lock()
	race.Release(l.word().Addr(), false)
	l.line().variable.Store(v)
	for _, e := range l.readQueue(nil) {
		if e.kind() == watchesVariable {
			l.wakePlace(e)
		}
	}
	return nil
}

// WaitForVariable waits until the variable differs from old, or nobody holds the write
// lock. It returns the variable, and whether the write lock was free.
func (l Lock) WaitForVariable(ctx context.Context, limit timeout.Limit, old uint64) (value uint64, free bool, err error) {
	w := waiter{Lock: l, Request: Request{Limit: limit}, op: &waitForVariable, kind: watchesVariable, over: func() bool {
		free, value = l.State()&word.Write == 0, l.Variable()
		race.Acquire(l.word().Addr(), false)
		return free || value != old
	}}
	if _, err = w.run(ctx); err == nil {
		err = w.obstacle() // a recovery marks the lock before it frees it
	}
	return value, free && err == nil, err
}
