//go:build unix

package mapped

import (
	"errors"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

func openFile(path string, flag int, keepAtime bool) (*os.File, error) {
	flag |= unix.O_NONBLOCK // opening a FIFO by mistake must not hang
	if keepAtime {
		// Only the file's owner may ask for this.
		if f, err := os.OpenFile(path, flag|noAtime, 0o666); !errors.Is(err, fs.ErrPermission) {
			return f, err
		}
	}
	return os.OpenFile(path, flag, 0o666)
}

// CopyAccess gives f the owner, group and permissions of from, as far as it may.
func (f *File) CopyAccess(from *File) {
	info, err := from.os.Stat()
	if err != nil {
		return
	}
	if st, ok := info.Sys().(*syscall.Stat_t); ok && f.os.Chown(int(st.Uid), int(st.Gid)) != nil {
		_ = f.os.Chown(-1, int(st.Gid))
	}
	_ = f.os.Chmod(info.Mode().Perm())
}

// statPath opens nothing: closing a descriptor would drop the classic file locks that
// other code in the process may hold.
func statPath(path string) (fs.FileInfo, error) { return os.Stat(path) }
