package mapped

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	ofdGetLock = unix.F_OFD_GETLK
	ofdSetLock = unix.F_OFD_SETLK
)

var remoteMagics = map[uint32]string{
	unix.NFS_SUPER_MAGIC: "nfs", unix.SMB_SUPER_MAGIC: "smb", unix.SMB2_SUPER_MAGIC: "smb2",
	unix.CIFS_SUPER_MAGIC: "cifs", unix.CEPH_SUPER_MAGIC: "ceph", unix.V9FS_MAGIC: "9p",
	unix.AFS_SUPER_MAGIC: "afs", unix.AFS_FS_MAGIC: "afs", unix.CODA_SUPER_MAGIC: "coda",
	unix.NCP_SUPER_MAGIC: "ncp", unix.OCFS2_SUPER_MAGIC: "ocfs2",
	0x01161970: "gfs2", 0x0bd00bd0: "lustre", 0x47504653: "gpfs",
}

func remoteFileSystem(path string) string {
	var st unix.Statfs_t
	if unix.Statfs(path, &st) != nil {
		return ""
	}
	return remoteMagics[uint32(st.Type)]
}

func allocate(f *File, off, n int64) error {
	return f.control("reserve space", func(fd uintptr) error {
		// A call that fails keeps what it got, so a hopeless one would fill the disk.
		var vol unix.Statfs_t
		var st unix.Stat_t
		if unix.Fstatfs(int(fd), &vol) == nil && unix.Fstat(int(fd), &st) == nil && vol.Blocks > 0 &&
			float64(off+n-max(st.Size, off)) > float64(vol.Bfree)*float64(vol.Bsize) {
			return unix.ENOSPC
		}
		for {
			if err := unix.Fallocate(int(fd), 0, off, n); !errors.Is(err, unix.EINTR) {
				return err
			}
		}
	})
}

// FileSystem returns the magic number of f's file system, or zero if it is unknown.
func FileSystem(f *os.File) uint32 {
	var vol unix.Statfs_t
	conn, err := f.SyscallConn()
	if err != nil || conn.Control(func(fd uintptr) { err = unix.Fstatfs(int(fd), &vol) }) != nil || err != nil {
		return 0
	}
	return uint32(vol.Type)
}

// birth is zero where the kernel or the file system does not tell.
func birth(fd int, path string, flags int) unix.StatxTimestamp {
	var x unix.Statx_t
	if unix.Statx(fd, path, flags, unix.STATX_BTIME, &x) != nil {
		return unix.StatxTimestamp{}
	}
	return x.Btime
}

// layerOf is a text that changes when an overlay copies a file up, which keeps its
// device and inode numbers but is a birth. It is empty on other file systems.
func layerOf(path string) string {
	var vol unix.Statfs_t
	if unix.Statfs(path, &vol) != nil || uint32(vol.Type) != unix.OVERLAYFS_SUPER_MAGIC {
		return ""
	}
	return fmt.Sprint(birth(unix.AT_FDCWD, path, 0))
}

// Identity is a text that changes when the file is copied or made anew, and may when
// its file system is mounted again.
func (f *File) Identity() (string, error) { return f.identity(false) }

// LastingIdentity is like Identity, but survives a change of the device's number, as
// an overlay has at each mount.
func (f *File) LastingIdentity() (string, error) { return f.identity(true) }

func (f *File) identity(lasting bool) (id string, err error) {
	overlay := FileSystem(f.os) == unix.OVERLAYFS_SUPER_MAGIC
	err = f.control("stat", func(fd uintptr) error {
		var st unix.Stat_t
		err := unix.Fstat(int(fd), &st)
		// Inode numbers are reused at once, so the time of birth counts where known.
		born := birth(int(fd), "", unix.AT_EMPTY_PATH)
		if lasting && (born.Sec != 0 || overlay) {
			st.Dev = 0
		}
		id = fmt.Sprint(st.Dev, st.Ino, born.Sec, born.Nsec)
		return err
	})
	return id, err
}

// Boot is a text that changes when the machine restarts, or "" if there is none.
func Boot() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // /proc need not be mounted
	return string(id)
}

// filtered reports whether a seccomp filter limits this process's system calls.
func filtered() bool {
	mode, err := unix.PrctlRetInt(unix.PR_GET_SECCOMP, 0, 0, 0, 0)
	return err == nil && mode != 0
}

// Uptime is the time since the machine was started, or zero if that is not known.
func Uptime() time.Duration {
	var since unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &since)
	return time.Duration(since.Nano())
}
