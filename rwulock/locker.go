package rwulock

import (
	"context"
	"fmt"
	"sync"
)

// Locker is what every lock of this module can do: a [Lock], a [Handle], a lock
// of a table and a Chronicle Map's segment. [Lock] documents the methods.
//
// # Holds that nobody has recorded
//
// A table's lock knows whose each hold is, and a segment from compat.OpenTracked knows
// what has become of the update or write lock of a closure. Eight bytes do not, so a [Lock],
// a [Handle] and any other segment release whatever hold of the right mode is there,
// even somebody else's, and return nil. Code that may be given any Locker must
// therefore release only what it holds, and keep to these rules in closures:
//
//   - The fn of Read returns with its read lock.
//   - The fn of Update or Write returns with the update or the write lock. It may move
//     between those two, but must not unlock or downgrade to a read lock.
//
// Otherwise another holder can lose its lock unawares. For other changes of mode, use
// the plain methods.
type Locker interface {
	TryReadLock() (bool, error)
	ReadLock(ctx context.Context) error
	ReadUnlock() error
	Read(ctx context.Context, fn func() error) error

	TryUpdateLock() (bool, error)
	UpdateLock(ctx context.Context) error
	UpdateUnlock() error
	Update(ctx context.Context, fn func() error) error

	TryWriteLock() (bool, error)
	WriteLock(ctx context.Context) error
	WriteUnlock() error
	Write(ctx context.Context, fn func() error) error

	TryUpgrade() (bool, error)
	Upgrade(ctx context.Context) error
	TryUpgradeReadToUpdate() (bool, error)
	TryUpgradeReadToWrite() (bool, error)

	DowngradeWriteToUpdate() error
	DowngradeWriteToRead() error
	DowngradeUpdateToRead() error

	State() State
}

// SyncLocker adapts one mode of l to [sync.Locker], for [sync.Cond] and the like.
// Having no way to return an error, its methods panic with it: after the wait's
// limit, or on misuse. SyncLocker itself panics if there is no such mode.
func SyncLocker(l Locker, mode Mode) sync.Locker {
	switch mode {
	case Read:
		return syncLocker{l.ReadLock, l.ReadUnlock}
	case Update:
		return syncLocker{l.UpdateLock, l.UpdateUnlock}
	case Write:
		return syncLocker{l.WriteLock, l.WriteUnlock}
	}
	panic(fmt.Sprintf("rwulock.SyncLocker: unknown lock mode %d", uint8(mode)))
}

type syncLocker struct {
	lock   func(context.Context) error
	unlock func() error
}

func (s syncLocker) Lock() {
	if err := s.lock(context.Background()); err != nil {
		panic(err)
	}
}

func (s syncLocker) Unlock() {
	if err := s.unlock(); err != nil {
		panic(err)
	}
}
