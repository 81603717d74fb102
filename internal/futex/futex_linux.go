// Package futex sleeps on, and wakes, a word of shared memory.
package futex

import (
	"math"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seglock/seglock/internal/atom"
)

// Supported reports whether Wait and Wake work across processes.
const Supported = true

// Without FUTEX_PRIVATE_FLAG the kernel finds sleepers by file and offset.
const (
	opWait = 0
	opWake = 1
)

// Wait blocks the thread for up to d, unless cell differs from v. Every way for
// it to end, errors included, means the same to the caller: look again.
func Wait(cell *atom.Uint32, v uint32, d time.Duration) {
	limit := unix.NsecToTimespec(int64(d))
	_, _, _ = unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(cell)), opWait, uintptr(v), uintptr(unsafe.Pointer(&limit)), 0, 0)
}

// Wake ends every Wait on cell.
func Wake(cell *atom.Uint32) {
	_, _, _ = unix.RawSyscall(unix.SYS_FUTEX, uintptr(unsafe.Pointer(cell)), opWake, math.MaxInt32)
}
