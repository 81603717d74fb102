package locktable

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// An Owner holds locks. An Owner and its Locks are for one goroutine at a time,
// though not always the same one: give each concurrent worker its own.
type Owner struct {
	table      *Table
	slot       *slot
	index      int // of its slot
	closed     bool
	limit      timeout.Limit
	locks      map[int]*Lock
	clock      uint64 // counts acquisitions, to order them
	queue      queue  // scratch space
	parked     parked
	waiter     waiter
	contending bool // the waiter is barging, so each attempt must mind the queue
}

// NewOwner returns a new owner, which holds nothing. It takes one of the table's
// [Config.Owners] slots until it is closed or its process dies.
func (t *Table) NewOwner() (*Owner, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.writable(); err != nil {
		return nil, fmt.Errorf("new owner: %w", err)
	}
	i := t.claimSlot()
	if i < 0 {
		// The dead may have some. Not reaching them in a moment means "full" too.
		ctx, cancel := context.WithTimeout(context.Background(), 2*beat)
		defer cancel()
		if err := t.Recover(ctx); err != nil && ctx.Err() == nil {
			return nil, fmt.Errorf("new owner: %w", err)
		}
		if i = t.claimSlot(); i < 0 {
			return nil, fmt.Errorf("new owner: %w: the table was created for %d", ErrFull, len(t.slots))
		}
	}
	o := &Owner{table: t, slot: &t.slots[i], index: i, locks: map[int]*Lock{}}
	o.slot.pid.Store(uint64(os.Getpid()))
	o.parked.nudged = make(chan struct{}, 1)
	t.owners[o] = true
	if len(t.owners) > 1 {
		t.crowded.Store(true)
	}
	return o, nil
}

func (t *Table) writable() error {
	switch {
	case t.gate.Closed():
		return t.whyClosed()
	case t.id == 0:
		return offheap.ErrReadOnly
	}
	return nil
}

func (t *Table) claimSlot() int {
	for i := range t.slots {
		if t.slots[i].process.Load() != 0 {
			continue
		}
		// The mark rises first, or a death here would lose the slot above it.
		for high := t.highWater.Load(); high <= uint64(i); high = t.highWater.Load() {
			t.highWater.CompareAndSwap(high, uint64(i+1))
		}
		if t.slots[i].process.CompareAndSwap(0, t.id) {
			return i
		}
	}
	return -1
}

// SetLimit bounds each of the owner's later waits. See package timeout for the
// default. Under a limit of attempts, each wake-up is one.
func (o *Owner) SetLimit(limit timeout.Limit) { o.limit = limit }

// LockAt returns the lock at index in the named group, without acquiring it. It is
// the same *Lock every time, and worth keeping for a hot path.
func (o *Owner) LockAt(group string, index int) (*Lock, error) {
	if o.closed || o.table.gate.Closed() {
		return nil, fmt.Errorf("lock %d of group %q: %w", index, group, o.table.whyClosed())
	}
	s, err := o.table.find(group, index)
	if err != nil {
		return nil, err
	}
	l := o.locks[s.index]
	if l == nil {
		l = &Lock{site: s, owner: o, note: o.table.note(o.index, s.index), gate: &o.table.gate}
		o.locks[s.index] = l
	}
	return l, nil
}

// LockFor returns the lock of the named group that guards key: the one at the
// key's XXH64, with seed zero, modulo the number of locks.
func (o *Owner) LockFor(group string, key []byte) (*Lock, error) {
	index := 0
	if g := o.table.byName[group]; g != nil {
		index = int(xxhash.Sum64(key) % uint64(g.Locks))
	}
	return o.LockAt(group, index)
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
		return cmp.Or(cmp.Compare(a.Lock.index, b.Lock.index), cmp.Compare(b.Mode, a.Mode))
	})
	requests = slices.CompactFunc(requests, func(a, b Request) bool { return a.Lock == b.Lock })
	taken := 0
	unlock := func() (err error) {
		for ; taken > 0; taken-- {
			err = errors.Join(err, requests[taken-1].Lock.unlockAny())
		}
		return err
	}
	ops := [...]*word.Op{rwulock.Read: &word.ReadLock, rwulock.Update: &word.UpdateLock, rwulock.Write: &word.WriteLock}
	for _, r := range requests {
		if err := r.Lock.lock(ctx, ops[r.Mode], share(r.Mode)); err != nil {
			return errors.Join(err, unlock())
		}
		taken++
	}
	return wait.Holding(fn, unlock)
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

// Close releases everything that the owner holds and frees its slot. Its locks
// then fail with offheap.ErrClosed. Closing again does nothing.
func (o *Owner) Close() error {
	if o.closed {
		return nil
	}
	err := o.UnlockAll()
	o.closed = true
	for _, l := range o.locks {
		if !note(l.note.Load()).empty() { // its word is broken, and the slot's next owner is not to blame
			settle(l.note, 0)
		}
		l.retire()
	}
	t := o.table
	t.mu.Lock()
	defer t.mu.Unlock()
	o.slot.process.Store(0)
	delete(t.owners, o)
	if t.gate.Closed() {
		err = errors.Join(err, t.leave())
	}
	return err
}
