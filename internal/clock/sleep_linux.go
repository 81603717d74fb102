package clock

import (
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// An idle Go process on Linux sleeps in epoll_wait, which turns any sleep under a
// millisecond into a whole one, and a longer one into two. A timerfd in that epoll
// set ends it on time. nanosleep would be as precise, but would block a thread and,
// until the runtime notices, every goroutine queued behind the sleeper.
type alarm struct {
	file *os.File
	conn syscall.RawConn
	// A busy process looks at its timers far more often than at epoll. Until this
	// time it is taken to be one.
	busyUntil time.Duration
	late      int // dozes in a row
}

const (
	// From here up the runtime's own timers are precise enough.
	coarse = 2 * time.Millisecond
	// A few alarms serve any number of sleepers: each one that rings makes the
	// runtime run all its due timers.
	maxAlarms = 4
)

var alarms struct {
	sync.Mutex
	idle []*alarm
	made int
}

func takeAlarm() *alarm {
	alarms.Lock()
	defer alarms.Unlock()
	if n := len(alarms.idle); n > 0 {
		a := alarms.idle[n-1]
		alarms.idle = alarms.idle[:n-1]
		return a
	}
	if alarms.made == maxAlarms {
		return nil
	}
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil
	}
	alarms.made++
	a := &alarm{file: os.NewFile(uintptr(fd), "timerfd")}
	a.conn, _ = a.file.SyscallConn() // fails only for a nil file
	return a
}

// Sleep pauses the goroutine for d without occupying a thread.
func Sleep(d time.Duration) {
	if d >= coarse || !sleepOnAlarm(d, true) {
		time.Sleep(d)
	}
}

// Doze is Sleep for a poll that goes on for long. It wakes an idle process half as
// often, and in a busy one it may end late twice a second.
func Doze(d time.Duration) {
	if !sleepOnAlarm(d, false) {
		time.Sleep(d)
	}
}

func sleepOnAlarm(d time.Duration, punctual bool) bool {
	if d <= 0 {
		return true
	}
	if Fake() {
		return false
	}
	a := takeAlarm()
	if a == nil {
		return false
	}
	end, deadline := Now()+d, time.Time{}
	if punctual || end < a.busyUntil {
		deadline = time.Now().Add(d)
	}
	err := a.file.SetReadDeadline(deadline)
	if err == nil {
		err = a.await(d, end)
	}
	if now := Now(); punctual || now < end+time.Millisecond {
		a.late = 0
	} else if a.late++; a.late > 1 { // once is usual on a virtual machine
		a.busyUntil = now + time.Second
	}
	alarms.Lock()
	alarms.idle = append(alarms.idle, a)
	alarms.Unlock()
	return err == nil || os.IsTimeout(err)
}

// await sets the alarm and parks until it rings. Setting it clears an earlier ring,
// so it is never read. The raw call spares the runtime's monitor thread a wake-up.
func (a *alarm) await(d, end time.Duration) error {
	var errno syscall.Errno
	set := false
	err := a.conn.Read(func(fd uintptr) (done bool) {
		if set {
			return Now() >= end
		}
		set = true
		when := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(d))}
		_, _, errno = unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, fd, 0, uintptr(unsafe.Pointer(&when)), 0, 0, 0)
		return errno != 0
	})
	if errno != 0 {
		return errno
	}
	return err
}
