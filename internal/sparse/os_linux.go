package sparse

import (
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/seglock/seglock/internal/mapped"
)

// holesAreSound reports whether what f's file system calls a hole is sure to read as
// zeros. FUSE, for one, overlooks pages that were written through a mapping and are not
// flushed yet, and an overlay may lie on anything.
func holesAreSound(f *os.File) bool {
	switch mapped.FileSystem(f) {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.TMPFS_MAGIC:
		return true
	}
	return false
}

// nextData returns the end of the hole at off, or off if there is none or the file
// system cannot tell.
func nextData(f *os.File, off int64) int64 {
	data, err := f.Seek(off, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) { // the hole runs to the end
		data, err = f.Seek(0, io.SeekEnd)
	}
	if err != nil {
		return off
	}
	return data
}

// createUnnamed returns a file that vanishes even if the process is killed, or nil
// if the system has none or could not name it later.
func createUnnamed(dir string) *os.File {
	if _, err := os.Stat("/proc/self/fd"); err != nil {
		return nil
	}
	f, _ := os.OpenFile(dir, os.O_WRONLY|unix.O_TMPFILE, 0o600) // the caller has another way
	return f
}

func linkUnnamed(f *os.File, path string) error {
	link := fmt.Sprintf("/proc/self/fd/%d", f.Fd())
	return os.NewSyscallError("linkat", unix.Linkat(unix.AT_FDCWD, link, unix.AT_FDCWD, path, unix.AT_SYMLINK_FOLLOW))
}
