//go:build linux || darwin

package mapped

import (
	"errors"
	"fmt"
	"math"

	"golang.org/x/sys/unix"
)

// A JVM locks the whole file, and so does release 814d5c1. Later ones leave the last
// bytes out, so that a lock there shows the others.
var (
	inUse  = Range{Len: beyond.Start}
	beyond = Range{Start: math.MaxInt64 - 1<<20, Len: 1}
	whole  = Range{}
)

// LockedWhole reports whether a JVM, or an earlier release, has its file lock on f's file.
func (f *File) LockedWhole() (bool, error) { return f.LockedByOthers(beyond, Exclusive) }

// Open-file-description locks conflict with the classic fcntl locks that a JVM
// takes, but unlike those they do not vanish when the process closes some other
// descriptor of the file.
func describe(r Range, k Kind) *unix.Flock_t {
	kinds := [...]int16{Unlocked: unix.F_UNLCK, Shared: unix.F_RDLCK, Exclusive: unix.F_WRLCK}
	return &unix.Flock_t{Type: kinds[k], Start: r.Start, Len: r.Len}
}

func setLock(fd uintptr, r Range, k Kind) (bool, error) {
	switch err := unix.FcntlFlock(fd, ofdSetLock, describe(r, k)); {
	case errors.Is(err, unix.EAGAIN), errors.Is(err, unix.EACCES):
		return false, nil
	default:
		return err == nil, explain(err)
	}
}

// explain puts into words what a kernel without such locks says, as gVisor does.
func explain(err error) error {
	if errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("%w: this kernel or sandbox has no open-file-description locks (F_OFD_SETLK: %w)", errors.ErrUnsupported, err)
	}
	return err
}

func testLock(fd uintptr, r Range, k Kind) (bool, error) {
	lock := describe(r, k)
	err := unix.FcntlFlock(fd, ofdGetLock, lock)
	return lock.Type != unix.F_UNLCK, explain(err)
}
