package cpu

import "golang.org/x/sys/unix"

// Yield offers the core to another thread, and returns at once if none wants it.
func Yield() { _, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }
