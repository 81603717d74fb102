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
	sysFutex = unix.SYS_FUTEX
	opWait   = 0
	opWake   = 1
)

// Wait blocks the thread for up to d, unless cell differs from v. Up to so many times, a Wake
// that leaves cell at v only starts d anew. Every way for it to end, errors included, means
// the same to the caller: look again.
func Wait(cell *atom.Uint32, v uint32, d time.Duration, renewals int) {
	limit := unix.NsecToTimespec(int64(d))
	wait(cell, v, &limit, renewals)
}

// Wake wakes every Wait on cell, and reports whether there was one. A stopped process has none.
func Wake(cell *atom.Uint32) bool {
	n, _, errno := unix.RawSyscall(sysFutex, uintptr(unsafe.Pointer(cell)), opWake, math.MaxInt32)
	return errno == 0 && n > 0
}
