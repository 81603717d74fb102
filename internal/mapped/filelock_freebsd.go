package mapped

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

var inUse = Range{}

// FreeBSD's flock conflicts with fcntl locks and belongs to the open file, but it
// covers the whole file. Its byte-range locks are dropped by any close of the
// path in the process, which would let a living holder pass for dead.
var errNoRanges = fmt.Errorf("byte-range locks that belong to an open file: %w", errors.ErrUnsupported)

func setLock(fd uintptr, r Range, k Kind) (bool, error) {
	if r != inUse {
		return false, errNoRanges
	}
	kinds := [...]int{Unlocked: unix.LOCK_UN, Shared: unix.LOCK_SH, Exclusive: unix.LOCK_EX}
	err := unix.Flock(int(fd), kinds[k]|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return false, nil
	}
	return err == nil, err
}
