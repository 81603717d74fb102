package mapped

import (
	"errors"
	"io/fs"
	"syscall"
)

// Unwritable reports whether err says that a file may not be opened for writing.
func Unwritable(err error) bool {
	return errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS)
}
