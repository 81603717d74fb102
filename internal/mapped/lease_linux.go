package mapped

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// CanLease fails with ErrNoProof where a lease would prove nothing. On an overlay it
// misses those who have closed the file and kept their mapping, and on FUSE those who
// use the file that lies beneath.
func (f *File) CanLease() error {
	const zfs = 0x2fc12fc1
	switch FileSystem(f.os) {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, zfs,
		unix.BCACHEFS_SUPER_MAGIC, unix.TMPFS_MAGIC, unix.RAMFS_MAGIC, unix.HUGETLBFS_MAGIC:
		return nil
	}
	return fmt.Errorf("%w on this file system, as on an overlay or FUSE", ErrNoProof)
}

func (f *File) lease() error {
	kind := unix.F_WRLCK
	if f.readOnly {
		kind = unix.F_RDLCK
	}
	switch _, err := f.fcntl(unix.F_SETLEASE, kind); {
	case errors.Is(err, unix.EAGAIN):
		return ErrInUse
	case errors.Is(err, unix.EACCES):
		return fmt.Errorf("%w, except to the file's owner or root", ErrNoProof)
	case err != nil:
		return fmt.Errorf("%w: %w", ErrNoProof, err)
	}
	_, err := f.fcntl(unix.F_SETOWN, 0) // or an opener would send this process SIGIO
	return err
}

// Held reports whether nobody has so much as asked to open the file since the lease
// began. Long work looks often, and stops once it is false.
func (l *Lease) Held() bool {
	kind, err := l.file.fcntl(unix.F_GETLEASE, 0)
	return err == nil && (kind == unix.F_WRLCK || kind == unix.F_RDLCK && l.file.readOnly)
}

// Release ends the lease. Closing the file does not while it is mapped.
func (l *Lease) Release() error {
	defer l.file.leasing.Unlock()
	if _, err := l.file.fcntl(unix.F_SETLEASE, unix.F_UNLCK); !errors.Is(err, unix.EAGAIN) { // it has run out
		return err
	}
	return nil
}

func (f *File) fcntl(cmd, arg int) (result int, err error) {
	err = f.control("lease", func(fd uintptr) (err error) {
		result, err = unix.FcntlInt(fd, cmd, arg)
		return err
	})
	return result, err
}
