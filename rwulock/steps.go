package rwulock

import (
	"fmt"

	"github.com/seglock/seglock/internal/word"
)

// The single steps that waits and repairs are made of. Few programs need them.

// TryWriteLockContended is [Lock.TryWriteLock] for a lock that is probably held.
// It reads before it writes, so a failure does not take the cache line away from
// the holder.
func (l *Lock) TryWriteLockContended() (bool, error) { return l.w.Step(&word.WriteLock) }

// RegisterWait adds one to the wait count, which turns new readers and updaters
// away. The caller must take it off again with one of the four methods that
// deregister.
func (l *Lock) RegisterWait() error { return l.w.Do(&word.Register) }

// DeregisterWait takes one off the wait count.
func (l *Lock) DeregisterWait() error { return l.w.Do(&word.Deregister) }

// TryWriteLockAndDeregisterWait is [Lock.TryWriteLock] and [Lock.DeregisterWait]
// in one CAS: it does both or neither.
func (l *Lock) TryWriteLockAndDeregisterWait() (bool, error) {
	return l.w.Step(word.WriteLock.Registered)
}

// TryUpgradeAndDeregisterWait is [Lock.TryUpgrade] and [Lock.DeregisterWait] in
// one CAS.
func (l *Lock) TryUpgradeAndDeregisterWait() (bool, error) {
	return l.w.Step(word.Upgrade.Registered)
}

// TryUpgradeReadToWriteAndDeregisterWait is [Lock.TryUpgradeReadToWrite] and
// [Lock.DeregisterWait] in one CAS.
func (l *Lock) TryUpgradeReadToWriteAndDeregisterWait() (bool, error) {
	return l.w.Step(word.ReadToWrite.Registered)
}

// Reset clears all holds and waits, and returns what it cleared. It is for a lock
// whose users are all dead: a living holder would go on without its lock.
func (l *Lock) Reset() State { return State(l.w.Swap(0)) }

// ResetKeepingWaits clears all holds but not the wait count, so that living
// writers that wait for a dead holder can go on. It returns the state before.
func (l *Lock) ResetKeepingWaits() State { return State(l.w.And(word.Waiters)) }

// CompareAndSwap sets the word to next only if it is old: a repair that does
// nothing if the lock has moved on since it was examined. next must be valid.
func (l *Lock) CompareAndSwap(old, next State) (bool, error) {
	if !next.Valid() {
		return false, fmt.Errorf("compare and swap: %w: %v", ErrInvalidState, next)
	}
	return l.w.CompareAndSwap(uint64(old), uint64(next)), nil
}
