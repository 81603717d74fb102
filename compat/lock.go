package compat

import (
	"context"
	"runtime"

	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
	"github.com/seglock/seglock/yield"
)

var _ rwulock.Locker = (*Segment)(nil)

// With returns the same segment, waiting for its lock with the given strategy, nil
// for the default, and limit, zero for the default. A tracked map waits in its
// table's queue, and ignores the strategy.
func (s *Segment) With(strategy yield.Strategy, limit timeout.Limit) *Segment {
	with := *s
	with.handle.Strategy, with.handle.Limit = strategy, limit
	return &with
}

// State is [rwulock.Lock.State]. It works on a read-only map too.
func (s *Segment) State() rwulock.State {
	defer runtime.KeepAlive(s)
	return rwulock.State(s.handle.Word.Load())
}

// TryReadLock is [rwulock.Lock.TryReadLock].
func (s *Segment) TryReadLock() (bool, error) { return s.try(&word.ReadLock) }

// ReadLock is [rwulock.Lock.ReadLock].
func (s *Segment) ReadLock(ctx context.Context) error { return s.lock(ctx, &word.ReadLock) }

// ReadUnlock is [rwulock.Lock.ReadUnlock].
func (s *Segment) ReadUnlock() error { return s.release(&word.ReadUnlock) }

// TryUpdateLock is [rwulock.Lock.TryUpdateLock].
func (s *Segment) TryUpdateLock() (bool, error) { return s.try(&word.UpdateLock) }

// UpdateLock is [rwulock.Lock.UpdateLock].
func (s *Segment) UpdateLock(ctx context.Context) error { return s.lock(ctx, &word.UpdateLock) }

// UpdateUnlock is [rwulock.Lock.UpdateUnlock].
func (s *Segment) UpdateUnlock() error { return s.release(&word.UpdateUnlock) }

// TryWriteLock is [rwulock.Lock.TryWriteLock].
func (s *Segment) TryWriteLock() (bool, error) { return s.try(&word.WriteLock) }

// WriteLock is [rwulock.Lock.WriteLock].
func (s *Segment) WriteLock(ctx context.Context) error {
	if s.handle.Gate.Closed() || !s.handle.Word.TakeWrite() {
		return s.lockSlow(ctx, &word.WriteLock)
	}
	if s.handle.Word.Unwanted() {
		return nil
	}
	h := s.handle
	return segmentError(s.index, h.Passed(ctx))
}

// WriteUnlock is [rwulock.Lock.WriteUnlock].
func (s *Segment) WriteUnlock() error {
	if !s.handle.Gate.Closed() && s.handle.Word.DropWrite() {
		return nil
	}
	return s.releaseSlow(&word.WriteUnlock)
}

// TryUpgrade is [rwulock.Lock.TryUpgrade].
func (s *Segment) TryUpgrade() (bool, error) { return s.try(&word.Upgrade) }

// Upgrade is [rwulock.Lock.Upgrade].
func (s *Segment) Upgrade(ctx context.Context) error { return s.lock(ctx, &word.Upgrade) }

// TryUpgradeReadToUpdate is [rwulock.Lock.TryUpgradeReadToUpdate].
func (s *Segment) TryUpgradeReadToUpdate() (bool, error) { return s.try(&word.ReadToUpdate) }

// TryUpgradeReadToWrite is [rwulock.Lock.TryUpgradeReadToWrite].
func (s *Segment) TryUpgradeReadToWrite() (bool, error) { return s.try(&word.ReadToWrite) }

// DowngradeWriteToUpdate is [rwulock.Lock.DowngradeWriteToUpdate].
func (s *Segment) DowngradeWriteToUpdate() error { return s.release(&word.WriteToUpdate) }

// DowngradeWriteToRead is [rwulock.Lock.DowngradeWriteToRead].
func (s *Segment) DowngradeWriteToRead() error { return s.release(&word.WriteToRead) }

// DowngradeUpdateToRead is [rwulock.Lock.DowngradeUpdateToRead].
func (s *Segment) DowngradeUpdateToRead() error { return s.release(&word.UpdateToRead) }

// Read is [rwulock.Lock.Read].
func (s *Segment) Read(ctx context.Context, fn func() error) error {
	if err := s.ReadLock(ctx); err != nil {
		return err
	}
	return wait.Holding(fn, s.ReadUnlock)
}

// Update is [rwulock.Lock.Update].
func (s *Segment) Update(ctx context.Context, fn func() error) error {
	if err := s.UpdateLock(ctx); err != nil {
		return err
	}
	return s.holding(fn)
}

// Write is [rwulock.Lock.Write].
func (s *Segment) Write(ctx context.Context, fn func() error) error {
	if err := s.WriteLock(ctx); err != nil {
		return err
	}
	return s.holding(fn)
}

// holding calls fn, and then releases the update or write lock that the caller has. A
// tracked map knows what has become of that hold.
func (s *Segment) holding(fn func() error) error {
	if s.m.tracker == nil {
		return wait.Holding(fn, s.unlockExclusive)
	}
	held := &s.m.tracker.held[s.index]
	h := held.watch()
	return wait.Holding(fn, func() error { return segmentError(s.index, held.unlockWatched(h)) })
}

// unlockExclusive releases the update or write lock. Only its holder can change
// which of the two it is.
func (s *Segment) unlockExclusive() error {
	if s.State().WriteLocked() {
		return s.WriteUnlock()
	}
	return s.UpdateUnlock()
}

// detour is the gate of maps that are read-only or tracked. Being closed, it turns
// them off the fast path at no cost to the others.
var detour = wait.Shut

// alone applies op if the word is locked directly and nobody else has a part in it.
func alone(g *wait.Gate, w *word.Word, op *word.Op) bool {
	return word.Fast && !g.Closed() && w.CompareAndSwap(op.Drop, op.Grant)
}

func (s *Segment) try(op *word.Op) (bool, error) {
	if alone(s.handle.Gate, s.handle.Word, op) {
		return true, nil
	}
	return s.trySlow(op)
}

func (s *Segment) lock(ctx context.Context, op *word.Op) error {
	if alone(s.handle.Gate, s.handle.Word, op) {
		return nil
	}
	return s.lockSlow(ctx, op)
}

func (s *Segment) release(op *word.Op) error {
	if alone(s.handle.Gate, s.handle.Word, op) {
		return nil
	}
	return s.releaseSlow(op)
}

func (s *Segment) trySlow(op *word.Op) (ok bool, err error) {
	switch {
	case s.m.tracker != nil:
		ok, err = s.m.tracker.step(s.index, op)
	case s.m.readOnly():
		err = offheap.ErrReadOnly
	default:
		ok, err = s.handle.Try(op)
	}
	return ok, segmentError(s.index, err)
}

func (s *Segment) lockSlow(ctx context.Context, op *word.Op) error {
	switch {
	case s.m.tracker != nil:
		return segmentError(s.index, s.m.tracker.acquire(ctx, s.index, op, s.handle.Limit))
	case s.m.readOnly():
		return segmentError(s.index, offheap.ErrReadOnly)
	case op == &word.ReadLock: // other readers are no reason to allocate
		if ok, err := s.trySlow(op); ok || err != nil {
			return err
		}
	}
	h := s.handle // a copy, so that s can stay on its caller's stack
	return segmentError(s.index, h.Acquire(ctx, op))
}

func (s *Segment) releaseSlow(op *word.Op) error {
	if s.handle.Gate == detour {
		_, err := s.trySlow(op)
		return err
	}
	return segmentError(s.index, s.handle.Do(op))
}
