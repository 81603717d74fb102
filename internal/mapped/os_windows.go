package mapped

import (
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/windows"
)

// Windows enforces file locks against reads and writes, so "in use" is a byte
// that no file reaches. It still lies within the range of a JVM's FileLock.
var inUse = Range{Start: math.MaxInt64 - 1, Len: 1}

func absolute(path string) (string, error) { return filepath.Abs(path) }

func openFile(path string, flag int) (*os.File, error) { return os.OpenFile(path, flag, 0) }

// mapRegion gives the region a handle of its own. Unmap flushes the one that it was
// mapped from, and leaves the region mapped if that has been closed.
func mapRegion(f *os.File, n, prot int, off int64) (region, error) {
	var handle windows.Handle
	self := windows.CurrentProcess()
	if err := windows.DuplicateHandle(self, windows.Handle(f.Fd()), self, &handle, 0, false, windows.DUPLICATE_SAME_ACCESS); err != nil {
		return region{}, os.NewSyscallError("DuplicateHandle", err)
	}
	own := os.NewFile(uintptr(handle), f.Name())
	m, err := mmap.MapRegion(own, n, prot, 0, off)
	if err != nil {
		return region{}, errors.Join(err, own.Close())
	}
	return region{m, own}, nil
}

// Bequeath fails: a child cannot keep a file lock.
func Bequeath(*exec.Cmd, ...*os.File) error { return errors.ErrUnsupported }

func setLock(fd uintptr, r Range, k Kind) (bool, error) {
	at := &windows.Overlapped{Offset: uint32(r.Start), OffsetHigh: uint32(r.Start >> 32)}
	if r.Len == 0 {
		r.Len = math.MaxInt64 - r.Start
	}
	if k == Unlocked {
		err := windows.UnlockFileEx(windows.Handle(fd), 0, uint32(r.Len), uint32(r.Len>>32), at)
		// Unlocking what is not locked is no error elsewhere. Wine has its own code for it.
		if errors.Is(err, windows.ERROR_NOT_LOCKED) || errors.Is(err, windows.ERROR_LOCK_VIOLATION) {
			err = nil
		}
		return err == nil, err
	}
	flags := uint32(windows.LOCKFILE_FAIL_IMMEDIATELY)
	if k == Exclusive {
		flags |= windows.LOCKFILE_EXCLUSIVE_LOCK
	}
	err := windows.LockFileEx(windows.Handle(fd), flags, 0, uint32(r.Len), uint32(r.Len>>32), at)
	if errors.Is(err, windows.ERROR_LOCK_VIOLATION) {
		return false, nil
	}
	return err == nil, err
}

func remoteFileSystem(path string) string {
	if abs, err := filepath.Abs(path); err == nil {
		path = abs
	}
	root, err := windows.UTF16PtrFromString(filepath.VolumeName(path) + `\`)
	if err == nil && windows.GetDriveType(root) == windows.DRIVE_REMOTE {
		return "network drive"
	}
	return ""
}

// Identity is a text that changes when the file is copied or made anew.
func (f *File) Identity() (id string, err error) {
	err = f.control("stat", func(fd uintptr) error {
		var info windows.ByHandleFileInformation
		err := windows.GetFileInformationByHandle(windows.Handle(fd), &info)
		id = fmt.Sprint(info.VolumeSerialNumber, info.FileIndexHigh, info.FileIndexLow)
		return err
	})
	return id, err
}

// Boot returns "": Windows has no documented name for a boot.
func Boot() string { return "" }

// copyAccess does nothing: a new file inherits its folder's access list.
func copyAccess(_, _ *os.File) error { return nil }

// statPath goes through a handle. With os.Stat's result, os.SameFile opens the path
// itself, and takes a failure to do so for a difference.
func statPath(path string) (os.FileInfo, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.Stat()
}

// Sparse is false: Chronicle makes no sparse files here.
func (f *File) Sparse() bool { return false }
