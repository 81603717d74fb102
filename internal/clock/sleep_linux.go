package clock

import (
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// An idle Go process on Linux sleeps in epoll_wait, which turns any sleep under
// a millisecond into a whole one. A timerfd in that epoll set ends it on time.
// nanosleep would be as precise, but would block a thread and, until the runtime
// notices, every goroutine queued behind the sleeper.
type alarm struct {
	fd   int
	file *os.File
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
	return &alarm{fd, os.NewFile(uintptr(fd), "timerfd")}
}

// Sleep pauses the goroutine for d without occupying a thread.
func Sleep(d time.Duration) {
	if d > 0 && d < coarse {
		if a := takeAlarm(); a != nil && a.sleep(d) {
			return
		}
	}
	time.Sleep(d)
}

func (a *alarm) sleep(d time.Duration) bool {
	defer func() {
		alarms.Lock()
		alarms.idle = append(alarms.idle, a)
		alarms.Unlock()
	}()
	// A busy process looks at its timers far more often than at epoll, so there
	// it is the deadline that ends the read.
	if a.file.SetReadDeadline(time.Now().Add(d)) != nil ||
		unix.TimerfdSettime(a.fd, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(d))}, nil) != nil {
		return false
	}
	var expirations [8]byte
	_, err := a.file.Read(expirations[:])
	return err == nil || os.IsTimeout(err)
}
