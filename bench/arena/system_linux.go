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

// allowed is the set of cores that this process was started on.
var allowed = func() (set unix.CPUSet) {
	_ = unix.SchedGetaffinity(0, &set) // left empty, it makes Pin do nothing
	return set
}()

// Pin confines a thread, unless it has ended, to the nth core, counted round and round.
func Pin(tid, n int) {
	n %= max(allowed.Count(), 1)
	for core, seen := 0, 0; seen < allowed.Count(); core++ {
		if !allowed.IsSet(core) {
			continue
		}
		if seen++; seen > n {
			var one unix.CPUSet
			one.Set(core)
			_ = unix.SchedSetaffinity(tid, &one)
			return
		}
	}
}

// Unpin undoes Pin.
func Unpin(tid int) { _ = unix.SchedSetaffinity(tid, &allowed) }
