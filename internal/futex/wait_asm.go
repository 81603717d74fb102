//go:build linux && (amd64 || arm64)

package futex

import (
	"golang.org/x/sys/unix"

	"github.com/seglock/seglock/internal/atom"
)

// wait is the loop of wait_other.go, as what the runtime takes for a single system call. Each
// return from one wakes the runtime's own threads, which costs six times as much as a renewal.
//
// It tells the runtime of the call as package unix's own assembly does. Meanwhile nothing may
// grow the stack or fault, so only the kernel reads cell.
//
//go:noescape
func wait(cell *atom.Uint32, v uint32, limit *unix.Timespec, renewals int)
