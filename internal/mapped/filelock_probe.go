//go:build freebsd || windows

package mapped

import "errors"

// testLock has no call of its own here, so it takes the lock for an instant.
func testLock(fd uintptr, r Range, k Kind) (bool, error) {
	ok, err := setLock(fd, r, k)
	if ok {
		_, err = setLock(fd, r, Unlocked)
	}
	return !ok, err
}

// whole is the range of an exclusive lock.
var whole = inUse

// LockedWhole fails: here a JVM's file lock cannot be told from ours, if it takes one at all.
func (f *File) LockedWhole() (bool, error) {
	return false, errors.New("this system cannot tell whether a JVM has it open")
}
