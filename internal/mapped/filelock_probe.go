//go:build freebsd || windows

package mapped

// testLock has no call of its own here, so it takes the lock for an instant.
func testLock(fd uintptr, r Range, k Kind) (bool, error) {
	ok, err := setLock(fd, r, k)
	if ok {
		_, err = setLock(fd, r, Unlocked)
	}
	return !ok, err
}
