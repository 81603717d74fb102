//go:build unix

package mapped

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"
)

// absolute does not clean the path, since ".." after a link is not the lexical parent.
func absolute(path string) (string, error) {
	if filepath.IsAbs(path) {
		return path, nil
	}
	here, err := unix.Getwd()
	return here + "/" + path, os.NewSyscallError("getwd", err)
}

func openFile(path string, flag int) (*os.File, error) {
	f, err := os.OpenFile(path, flag|unix.O_NONBLOCK, 0) // opening a FIFO by mistake must not hang
	if errors.Is(err, unix.EWOULDBLOCK) {                // it is leased, and so a regular file
		return os.OpenFile(path, flag, 0)
	}
	return f, err
}

func mapRegion(f *os.File, n, prot int, off int64) (region, error) {
	m, err := mmap.MapRegion(f, n, prot, 0, off)
	return region{MMap: m}, err
}

// statPath opens nothing: closing a descriptor would drop the classic file locks that
// other code in the process may hold.
func statPath(path string) (fs.FileInfo, error) { return os.Stat(path) }

// Sparse reports whether the file had holes when it was opened.
func (f *File) Sparse() bool { return f.info.Sys().(*syscall.Stat_t).Blocks*512 < f.info.Size() }
