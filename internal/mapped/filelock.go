package mapped

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/clock"
)

// A Range is some bytes of a file, which need not exist, as the object of a file
// lock. Such a lock belongs to one File: no other close of the same path drops
// it, the kernel drops it when the process dies, and it conflicts with a JVM's
// FileLock.
type Range struct {
	Start int64
	Len   int64 // zero means to the end of any possible file
}

// Kind is a kind of file lock.
type Kind int

// The kinds.
const (
	Unlocked Kind = iota
	Shared
	Exclusive
)

// TryLock locks r without waiting. Set it Unlocked before changing its kind.
func (f *File) TryLock(r Range, k Kind) (ok bool, err error) {
	err = f.control("lock file", func(fd uintptr) (err error) {
		ok, err = setLock(fd, r, k)
		return err
	})
	return ok, err
}

// Lock waits for r, under the default limit. It polls, because a blocking call
// could not be cancelled, and ever more seldom, or a crowd would starve the holder.
func (f *File) Lock(ctx context.Context, r Range, k Kind) error {
	for t := budget.Start(ctx, budget.Limit{}); ; {
		if ok, err := f.TryLock(r, k); ok || err != nil {
			return err
		}
		if err := t.Next(); err != nil {
			return f.fail("lock file", fmt.Errorf("another process holds it locked: %w", err))
		}
		pause := min(100*time.Microsecond+t.Elapsed()/2, 500*time.Millisecond)
		clock.Wait(ctx, min(pause/2+rand.N(pause/2), t.Left()))
	}
}

// Unlock drops f's lock on r.
func (f *File) Unlock(r Range) error {
	_, err := f.TryLock(r, Unlocked)
	return err
}

// LockedByOthers reports whether a lock of another File or process conflicts with
// one of kind k on r. The caller must hold none there.
func (f *File) LockedByOthers(r Range, k Kind) (locked bool, err error) {
	err = f.control("test file lock", func(fd uintptr) (err error) {
		locked, err = testLock(fd, r, k)
		return err
	})
	return locked, err
}

// LockedExcept reports whether others have a lock in r, apart from locks of some single bytes.
func (f *File) LockedExcept(r Range, bytes ...int64) (bool, error) {
	from, end := r.Start, r.Start+r.Len
	for _, at := range append(slices.Sorted(slices.Values(bytes)), end) {
		if at = min(at, end); at > from {
			if locked, err := f.LockedByOthers(Range{from, at - from}, Exclusive); locked || err != nil {
				return locked, err
			}
		}
		from = max(from, at+1)
	}
	return false, nil
}

// Narrow shrinks the lock of Share to one byte, which says what kind of user this is.
func (f *File) Narrow(to Range) error {
	if _, err := f.TryLock(to, Shared); err != nil {
		return err
	}
	return errors.Join(f.Unlock(Range{Len: to.Start}), f.Unlock(Range{Start: to.Start + to.Len}))
}

// InUse returns the range that Share locks.
func InUse() Range { return inUse }

// Share waits for the shared lock that says "in use".
func (f *File) Share(ctx context.Context) error { return f.Lock(ctx, inUse, Shared) }

// TryShare is Share without the wait.
func (f *File) TryShare() (bool, error) { return f.TryLock(inUse, Shared) }

// TryExclusive locks the whole file if nobody else has it in use.
func (f *File) TryExclusive() (bool, error) { return f.TryLock(whole, Exclusive) }

// Unshare undoes Share or TryExclusive.
func (f *File) Unshare() error { return f.Unlock(whole) }

// Heir opens f's file once more, read-only, with a shared lock on each range. A child
// that is given it by [Bequeath] keeps those locks after this process has died, and
// cannot write through it. Closing it ends them for the child too.
func (f *File) Heir(ranges ...Range) (*File, error) {
	heir, err := f.Reopen(true)
	if err != nil {
		return nil, err
	}
	for _, r := range ranges {
		if err := heir.Lock(context.Background(), r, Shared); err != nil {
			return nil, errors.Join(err, heir.Close())
		}
	}
	return heir, nil
}

// control runs fn with a descriptor that cannot be closed and reused meanwhile.
func (f *File) control(op string, fn func(fd uintptr) error) error {
	conn, err := f.os.SyscallConn()
	if err == nil && conn.Control(func(fd uintptr) { err = fn(fd) }) != nil {
		err = ErrClosed
	}
	if err != nil {
		return f.fail(op, err)
	}
	return nil
}
