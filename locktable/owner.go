package locktable

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// An Owner keeps track of holds for code that locks and unlocks by lock, as with
// [rwulock.Locker], rather than keep a [Hold]. It costs the table nothing.
//
// An Owner and its Locks are for one goroutine at a time, though not always the same
// one: give each concurrent worker its own.
type Owner struct {
	table  *Table
	closed bool
	limit  timeout.Limit
	locks  map[uint32]*Lock
	clock  uint64 // counts acquisitions, to order them
}

// NewOwner returns a new owner, which holds nothing.
func (t *Table) NewOwner() (*Owner, error) {
	if err := t.engine().Refusal(); err != nil {
		return nil, named("new owner", err)
	}
	return &Owner{table: t, locks: map[uint32]*Lock{}}, nil
}

// SetLimit bounds each of the owner's later waits. See package timeout for the
// default. Under a limit of attempts, each wake-up is one.
func (o *Owner) SetLimit(limit timeout.Limit) { o.limit = limit }

// LockAt returns the lock at index in the named group, without acquiring it. It is
// the same *Lock every time, and worth keeping for a hot path.
func (o *Owner) LockAt(group string, index int) (*Lock, error) {
	return o.lock(o.table.At(group, index))
}

// LockFor returns the lock of the named group that guards key, as [Table.For] has it.
func (o *Owner) LockFor(group string, key []byte) (*Lock, error) {
	return o.lock(o.table.For(group, key))
}

func (o *Owner) lock(r Ref) (*Lock, error) {
	if err := o.refusal(); err != nil {
		return nil, named(r.String(), err)
	}
	if r.err != nil {
		return nil, *r.err
	}
	l := o.locks[r.lock().ID()]
	if l == nil {
		l = &Lock{lock: r.lock(), owner: o}
		o.locks[r.lock().ID()] = l
	}
	return l, nil
}

func (o *Owner) refusal() error {
	if o.closed {
		return offheap.ErrClosed
	}
	return o.table.engine().Refusal()
}

// A Request is a lock and the mode that is wanted of it.
type Request struct {
	Lock *Lock
	Mode rwulock.Mode
}

// Hold calls fn while it holds several of the owner's locks, and releases them in
// reverse even if fn panics. If one cannot be had, it holds none and fn is not
// called. It takes them in the table's order of groups and then by index, so callers
// that hold nothing else cannot deadlock each other. A lock named twice is taken
// once, in the stronger mode.
func (o *Owner) Hold(ctx context.Context, requests []Request, fn func() error) error {
	for i, r := range requests {
		if r.Lock == nil || r.Lock.owner != o {
			return fmt.Errorf("hold: request %d is not for a lock of this owner", i)
		}
		if r.Mode < rwulock.Read || r.Mode > rwulock.Write {
			return fmt.Errorf("hold: request %d has no valid mode: %v", i, r.Mode)
		}
	}
	requests = slices.SortedFunc(slices.Values(requests), func(a, b Request) int {
		return cmp.Or(a.Lock.lock.Compare(b.Lock.lock), cmp.Compare(b.Mode, a.Mode))
	})
	requests = slices.CompactFunc(requests, func(a, b Request) bool { return a.Lock == b.Lock })
	ok, err := inTurn(len(requests), engine.Request{}, func(i int, r engine.Request) (bool, error) {
		r.Mode = requests[i].Mode
		return requests[i].Lock.acquire(ctx, r)
	}, func(i int) error { return requests[i].Lock.unlockAny() })
	if !ok {
		return err
	}
	for _, r := range requests {
		r.Lock.hold.Confirm()
	}
	return wait.Holding(fn, func() (err error) {
		for _, r := range slices.Backward(requests) {
			err = errors.Join(err, r.Lock.unlockAny())
		}
		return err
	})
}

// UnlockAll releases everything that the owner holds, latest first.
func (o *Owner) UnlockAll() (err error) {
	var held []*Lock
	for _, l := range o.locks {
		if l.Held() != 0 {
			held = append(held, l)
		}
	}
	slices.SortFunc(held, func(a, b *Lock) int { return cmp.Compare(b.taken, a.taken) })
	for _, l := range held {
		l.nested = 0
		err = errors.Join(err, l.unlockAny())
	}
	return err
}

// Close releases everything that the owner holds. Its locks then fail with
// offheap.ErrClosed. Closing again does nothing.
func (o *Owner) Close() error {
	err := o.UnlockAll()
	o.closed = true
	return err
}
