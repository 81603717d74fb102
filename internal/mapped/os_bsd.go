//go:build darwin || freebsd

package mapped

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

func copyACL(_, _ *os.File, _ access) error { return errors.ErrUnsupported }

func remoteFileSystem(path string) string {
	var st unix.Statfs_t
	if unix.Statfs(path, &st) != nil || st.Flags&unix.MNT_LOCAL != 0 {
		return ""
	}
	return unix.ByteSliceToString(st.Fstypename[:])
}

// Identity is a text that changes when the file is copied or made anew.
func (f *File) Identity() (id string, err error) {
	err = f.control("stat", func(fd uintptr) error {
		var st unix.Stat_t
		err := unix.Fstat(int(fd), &st)
		id = fmt.Sprint(st.Dev, st.Ino, st.Btim.Nano())
		return err
	})
	return id, err
}

// Boot is a text that changes when the machine restarts, or "" if there is none.
func Boot() string {
	id, _ := unix.Sysctl("kern.bootsessionuuid") // FreeBSD has none
	return id
}

func filtered() bool { return false }
