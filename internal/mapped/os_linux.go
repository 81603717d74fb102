package mapped

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

const (
	noAtime    = unix.O_NOATIME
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

// Identity is a text that changes when the file is copied or made anew.
func (f *File) Identity() (id string, err error) {
	err = f.control("stat", func(fd uintptr) error {
		var st unix.Stat_t
		// Inode numbers are reused at once, so the time of birth counts where known.
		var x unix.Statx_t
		_ = unix.Statx(int(fd), "", unix.AT_EMPTY_PATH, unix.STATX_BTIME, &x)
		err := unix.Fstat(int(fd), &st)
		id = fmt.Sprint(st.Dev, st.Ino, x.Btime.Sec, x.Btime.Nsec)
		return err
	})
	return id, err
}

// Boot is a text that changes when the machine restarts, or "" if there is none.
func Boot() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return string(id)
}

// Times returns the file's times of modification and access in nanoseconds. The
// latter is zero if the file system does not keep it.
func (f *File) Times() (modified, accessed int64, err error) {
	err = f.control("stat", func(fd uintptr) error {
		var st unix.Stat_t
		if err := unix.Fstat(int(fd), &st); err != nil {
			return err
		}
		modified = st.Mtim.Nano()
		const noAtimeAttribute = 0x80 // chattr +A
		var vol unix.Statfs_t
		attributes, _ := unix.IoctlGetUint32(int(fd), unix.FS_IOC_GETFLAGS)
		if unix.Fstatfs(int(fd), &vol) == nil && vol.Flags&unix.ST_NOATIME == 0 && attributes&noAtimeAttribute == 0 {
			accessed = st.Atim.Nano()
		}
		return nil
	})
	return modified, accessed, err
}
