package arena

import (
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Yield offers the processor to another thread.
func Yield() { _, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }

// Tethered makes a child die with its parent, so that none is left spinning.
func Tethered() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }

// CPUTime returns the processor time that all threads of a process have used.
func CPUTime(pid int) (time.Duration, error) {
	var ts unix.Timespec
	err := unix.ClockGettime(int32(^pid<<3|2), &ts) // the clock of clock_getcpuclockid(3)
	return time.Duration(ts.Nano()), err
}
