//go:build unix

package mapped

import (
	"errors"
	"io/fs"
	"os"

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
