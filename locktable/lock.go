package locktable

import (
	"context"
	"fmt"

	"github.com/seglock/seglock/internal/engine"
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
	lock  engine.Lock
	owner *Owner

	hold   engine.Hold
	mode   rwulock.Mode
	taken  uint64 // the owner's clock at the acquisition
	nested int    // read locks beyond the first, which the word does not count
}

var _ rwulock.Locker = (*Lock)(nil)

// String returns the lock's name, such as "accounts[7]".
func (l *Lock) String() string { return l.lock.Name() }

// State returns the word as it is now.
func (l *Lock) State() rwulock.State { return rwulock.State(l.lock.State()) }

// Held returns the mode in which this owner holds the lock, or zero.
func (l *Lock) Held() rwulock.Mode { return l.mode }

// TryReadLock is [rwulock.Lock.TryReadLock].
func (l *Lock) TryReadLock() (bool, error) { return l.try(rwulock.Read) }

// ReadLock is [rwulock.Lock.ReadLock].
func (l *Lock) ReadLock(ctx context.Context) error { return l.wait(ctx, rwulock.Read) }

// ReadUnlock is [rwulock.Lock.ReadUnlock].
func (l *Lock) ReadUnlock() error { return l.unlock(rwulock.Read) }

// TryUpdateLock is [rwulock.Lock.TryUpdateLock].
func (l *Lock) TryUpdateLock() (bool, error) { return l.try(rwulock.Update) }

// UpdateLock is [rwulock.Lock.UpdateLock].
func (l *Lock) UpdateLock(ctx context.Context) error {
	return l.wait(ctx, rwulock.Update)
}

// UpdateUnlock is [rwulock.Lock.UpdateUnlock].
func (l *Lock) UpdateUnlock() error { return l.unlock(rwulock.Update) }

// TryWriteLock is [rwulock.Lock.TryWriteLock].
func (l *Lock) TryWriteLock() (bool, error) { return l.try(rwulock.Write) }

// WriteLock is [rwulock.Lock.WriteLock].
func (l *Lock) WriteLock(ctx context.Context) error { return l.wait(ctx, rwulock.Write) }

// WriteUnlock is [rwulock.Lock.WriteUnlock].
func (l *Lock) WriteUnlock() error { return l.unlock(rwulock.Write) }

// TryUpgrade is [rwulock.Lock.TryUpgrade].
func (l *Lock) TryUpgrade() (bool, error) { return l.change(rwulock.Update, rwulock.Write) }

// Upgrade is [rwulock.Lock.Upgrade]. It goes ahead of the whole queue, whose
// writers could not get in before it anyway.
func (l *Lock) Upgrade(ctx context.Context) error {
	err := l.require(word.Upgrade.Name, rwulock.Update)
	if err == nil {
		err = l.changed(l.hold.Upgrade(ctx, l.owner.limit))
	}
	return err
}

// TryUpgradeReadToUpdate is [rwulock.Lock.TryUpgradeReadToUpdate].
func (l *Lock) TryUpgradeReadToUpdate() (bool, error) { return l.change(rwulock.Read, rwulock.Update) }

// TryUpgradeReadToWrite is [rwulock.Lock.TryUpgradeReadToWrite].
func (l *Lock) TryUpgradeReadToWrite() (bool, error) { return l.change(rwulock.Read, rwulock.Write) }

// DowngradeWriteToUpdate is [rwulock.Lock.DowngradeWriteToUpdate].
func (l *Lock) DowngradeWriteToUpdate() error { return l.downgrade(rwulock.Write, rwulock.Update) }

// DowngradeWriteToRead is [rwulock.Lock.DowngradeWriteToRead].
func (l *Lock) DowngradeWriteToRead() error { return l.downgrade(rwulock.Write, rwulock.Read) }

// DowngradeUpdateToRead is [rwulock.Lock.DowngradeUpdateToRead].
func (l *Lock) DowngradeUpdateToRead() error { return l.downgrade(rwulock.Update, rwulock.Read) }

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
	if _, err := l.acquire(ctx, engine.Request{Mode: rwulock.Write, Repairing: true}); err != nil {
		return err
	}
	return wait.Holding(func() error {
		if err := fn(); err != nil {
			return err
		}
		return l.fail(l.hold.ClearMark())
	}, func() error {
		l.mode, l.nested = 0, 0
		return l.fail(l.hold.EndRepair())
	})
}

// WriteLockOrWait takes the write lock if it can do so at once, and returns true.
// Otherwise it waits until the lock has been released, and returns false without
// taking it. That suits work which the holder may be doing on everyone's behalf,
// such as flushing a log: on false, check whether it is done, and if not call again.
func (l *Lock) WriteLockOrWait(ctx context.Context) (bool, error) {
	if _, err := l.admit(rwulock.Write); err != nil {
		return false, err
	}
	h, err := l.lock.WriteOrWait(ctx, l.owner.limit)
	return l.keep(h, rwulock.Write), l.fail(err)
}

// Variable returns the lock's 64-bit variable. It starts at zero, and keeps its
// value from one hold to the next.
func (l *Lock) Variable() uint64 { return l.lock.Variable() }

// SetVariable sets the variable and wakes those who wait for it. The owner must
// hold the write lock, and keeps it. This is how a long holder reports progress.
func (l *Lock) SetVariable(v uint64) error {
	if err := l.require("set variable", rwulock.Write); err != nil {
		return err
	}
	return l.fail(l.hold.SetVariable(v))
}

// WaitForVariable waits until the variable differs from old, or nobody holds the
// write lock. It returns the variable, and whether the write lock was free.
func (l *Lock) WaitForVariable(ctx context.Context, old uint64) (value uint64, free bool, err error) {
	if err = l.owner.refusal(); err == nil && l.mode == rwulock.Write {
		err = fmt.Errorf("%w (write)", ErrHeld)
	}
	if err != nil {
		return 0, false, l.fail(named("wait for variable", err))
	}
	value, free, err = l.lock.WaitForVariable(ctx, l.owner.limit, old)
	return value, free, l.fail(err)
}
