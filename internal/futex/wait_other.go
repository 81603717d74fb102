//go:build linux && !amd64 && !arm64

package futex

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seglock/seglock/internal/atom"
)

func wait(cell *atom.Uint32, v uint32, limit *unix.Timespec, renewals int) {
	for errno := unix.Errno(0); errno == 0 && renewals >= 0; renewals-- {
		_, _, errno = unix.Syscall6(sysFutex, uintptr(unsafe.Pointer(cell)), opWait, uintptr(v), uintptr(unsafe.Pointer(limit)), 0, 0)
	}
}
