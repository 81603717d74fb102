package compat

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// excludeRepairs takes a lock on f that JVMs do not see, until the function is called.
func excludeRepairs(f *os.File) (release func() error, err error) {
	fd := int(f.Fd())
	if err := unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return nil, ErrRepairing
	} else if err != nil {
		return nil, os.NewSyscallError("flock", err)
	}
	return func() error { return unix.Flock(fd, unix.LOCK_UN) }, nil
}
