//go:build linux || darwin

package mapped

import (
	"errors"

	"golang.org/x/sys/unix"
)

var inUse = Range{}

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
		return err == nil, err
	}
}

func testLock(fd uintptr, r Range, k Kind) (bool, error) {
	lock := describe(r, k)
	err := unix.FcntlFlock(fd, ofdGetLock, lock)
	return lock.Type != unix.F_UNLCK, err
}
