//go:build unix

package mapped

import (
	"os"
	"os/exec"
	"strconv"

	"golang.org/x/sys/unix"
)

// firstBequest is beyond the numbers that shell scripts redirect.
const firstBequest = 10

// Bequeath has cmd inherit files, and so keep their file locks, without displacing a
// descriptor that it would have inherited anyway, such as make's job server. The files
// must be read-only: see [File.Heir]. What it adds to cmd is closed by the collector.
func Bequeath(cmd *exec.Cmd, files ...*os.File) error {
	// While it starts a child, os/exec overwrites the descriptors just above the highest
	// that it is given. So all that it is given lies above those that must survive.
	above := highestInheritable() + 1
	extra := cmd.ExtraFiles
	for len(files) > 0 {
		var next *os.File // nil leaves the number closed
		var err error
		if fd := 3 + len(extra); inheritable(fd) {
			next, err = duplicate(uintptr(fd), above)
		} else if fd >= firstBequest {
			next, err = duplicate(files[0].Fd(), above)
			files = files[1:]
		}
		if err != nil {
			return err
		}
		extra = append(extra, next)
	}
	cmd.ExtraFiles = extra
	return nil
}

func inheritable(fd int) bool {
	flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0)
	return err == nil && flags&unix.FD_CLOEXEC == 0
}

func highestInheritable() int {
	last := 1023 // where the system does not list them
	if entries, err := os.ReadDir("/dev/fd"); err == nil {
		for _, e := range entries {
			if fd, err := strconv.Atoi(e.Name()); err == nil {
				last = max(last, fd)
			}
		}
	}
	for last > 2 && !inheritable(last) {
		last--
	}
	return last
}

func duplicate(fd uintptr, least int) (*os.File, error) {
	again, err := unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, least)
	if err != nil {
		return nil, os.NewSyscallError("duplicate a descriptor", err)
	}
	return os.NewFile(uintptr(again), "inherited"), nil
}
