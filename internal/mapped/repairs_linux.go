package mapped

import (
	"errors"

	"golang.org/x/sys/unix"
)

// LockRepairs makes one attempt at the lock by which those who take holds off a file's words
// keep out of each other's way. It is a flock, which JVMs do not see.
func (f *File) LockRepairs(k Kind) (ok bool, err error) {
	how := map[Kind]int{Unlocked: unix.LOCK_UN, Shared: unix.LOCK_SH, Exclusive: unix.LOCK_EX}[k]
	err = f.control("flock", func(fd uintptr) error { return unix.Flock(int(fd), how|unix.LOCK_NB) })
	if errors.Is(err, unix.EWOULDBLOCK) {
		return false, nil
	}
	return err == nil, err
}
