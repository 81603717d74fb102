package locktable

import (
	"context"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

// A Lock is one owner's view of one lock of a table. Its modes and methods are
// those of [rwulock.Lock], with these differences:
//
//   - A hold belongs to the owner. Releasing what another holds is rwulock.ErrNotHeld.
//   - An owner holds a lock in one mode at a time. Read locks nest, and never wait
//     to do so. Any other second acquire fails at once with [ErrHeld].
//   - A try also fails if it would go ahead of a waiter whose turn it is.
//   - Every acquire and upgrade can fail with [ErrInconsistent].
//   - Waiters stand in the table's queue, so State does not count them.
//     [Table.Status] lists them.
type Lock struct {
	site
	owner *Owner
	note  *atom.Uint64
	gate  *wait.Gate // the table's, or a closed one once the owner is closed

	taken     uint64 // the owner's clock at the acquisition
	nested    int    // read locks beyond the first, which the word does not count
	repairing bool
}

var _ rwulock.Locker = (*Lock)(nil)

// String returns the lock's name, such as "accounts[7]".
func (l *Lock) String() string { return l.name() }

// State returns the word as it is now.
func (l *Lock) State() rwulock.State {
	defer l.table.gate.KeepAlive()
	return rwulock.State(l.word.Load())
}

// Held returns the mode in which this owner holds the lock, or zero.
func (l *Lock) Held() rwulock.Mode {
	defer l.table.gate.KeepAlive()
	return rwulock.Mode(note(l.note.Load()).before() & holdMask)
}

// TryReadLock is [rwulock.Lock.TryReadLock].
func (l *Lock) TryReadLock() (bool, error) { return l.try(&word.ReadLock, holdsRead) }

// ReadLock is [rwulock.Lock.ReadLock].
func (l *Lock) ReadLock(ctx context.Context) error { return l.lock(ctx, &word.ReadLock, holdsRead) }

// ReadUnlock is [rwulock.Lock.ReadUnlock].
func (l *Lock) ReadUnlock() error { return l.unlock(&word.ReadUnlock, holdsRead) }

// TryUpdateLock is [rwulock.Lock.TryUpdateLock].
func (l *Lock) TryUpdateLock() (bool, error) { return l.try(&word.UpdateLock, holdsUpdate) }

// UpdateLock is [rwulock.Lock.UpdateLock].
func (l *Lock) UpdateLock(ctx context.Context) error {
	return l.lock(ctx, &word.UpdateLock, holdsUpdate)
}

// UpdateUnlock is [rwulock.Lock.UpdateUnlock].
func (l *Lock) UpdateUnlock() error { return l.unlock(&word.UpdateUnlock, holdsUpdate) }

// TryWriteLock is [rwulock.Lock.TryWriteLock].
func (l *Lock) TryWriteLock() (bool, error) { return l.try(&word.WriteLock, holdsWrite) }

// WriteLock is [rwulock.Lock.WriteLock].
func (l *Lock) WriteLock(ctx context.Context) error { return l.lock(ctx, &word.WriteLock, holdsWrite) }

// WriteUnlock is [rwulock.Lock.WriteUnlock].
func (l *Lock) WriteUnlock() error { return l.unlock(&word.WriteUnlock, holdsWrite) }

// TryUpgrade is [rwulock.Lock.TryUpgrade].
func (l *Lock) TryUpgrade() (bool, error) { return l.try(&word.Upgrade, holdsWrite) }

// Upgrade is [rwulock.Lock.Upgrade]. It goes ahead of the whole queue, whose
// writers could not get in before it anyway.
func (l *Lock) Upgrade(ctx context.Context) error { return l.lock(ctx, &word.Upgrade, holdsWrite) }

// TryUpgradeReadToUpdate is [rwulock.Lock.TryUpgradeReadToUpdate].
func (l *Lock) TryUpgradeReadToUpdate() (bool, error) { return l.try(&word.ReadToUpdate, holdsUpdate) }

// TryUpgradeReadToWrite is [rwulock.Lock.TryUpgradeReadToWrite].
func (l *Lock) TryUpgradeReadToWrite() (bool, error) { return l.try(&word.ReadToWrite, holdsWrite) }

// DowngradeWriteToUpdate is [rwulock.Lock.DowngradeWriteToUpdate].
func (l *Lock) DowngradeWriteToUpdate() error { return l.release(&word.WriteToUpdate) }

// DowngradeWriteToRead is [rwulock.Lock.DowngradeWriteToRead].
func (l *Lock) DowngradeWriteToRead() error { return l.release(&word.WriteToRead) }

// DowngradeUpdateToRead is [rwulock.Lock.DowngradeUpdateToRead].
func (l *Lock) DowngradeUpdateToRead() error { return l.release(&word.UpdateToRead) }

// Read runs fn under a read lock. Here and in Update and Write, whichever mode fn
// ends with is released, even if it panics.
func (l *Lock) Read(ctx context.Context, fn func() error) error {
	return l.holding(l.ReadLock(ctx), fn)
}

// Update runs fn under the update lock.
func (l *Lock) Update(ctx context.Context, fn func() error) error {
	return l.holding(l.UpdateLock(ctx), fn)
}

// Write runs fn under the write lock. A panic in fn does not mark the lock
// inconsistent: the release comes first, even if the process then dies.
func (l *Lock) Write(ctx context.Context, fn func() error) error {
	return l.holding(l.WriteLock(ctx), fn)
}

func (l *Lock) holding(acquired error, fn func() error) error {
	if acquired != nil {
		return acquired
	}
	return wait.Holding(fn, l.unlockAny)
}

// Repair takes the write lock even if it is marked inconsistent, and runs fn,
// which should make the guarded data whole. If fn returns nil the mark is cleared.
// Several processes may be told to repair at once, so fn must do no harm to data
// that is whole already.
func (l *Lock) Repair(ctx context.Context, fn func() error) error {
	l.repairing = true
	err := l.WriteLock(ctx)
	l.repairing = false
	return l.holding(err, func() error {
		if err := fn(); err != nil {
			return err
		}
		// Without the write lock, this could clear the mark of a later death.
		if err := l.requireHold("repair", word.Write); err != nil {
			return err
		}
		l.line.flags.And(^inconsistent)
		return nil
	})
}
