package locktable

import (
	"time"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/cpu"
	"github.com/seglock/seglock/internal/futex"
	"github.com/seglock/seglock/internal/mapped"
)

// system is all that the locking and recovery protocols need besides memory. The
// interleaving tests supply their own.
type system interface {
	now() time.Duration
	// alive is true when in doubt.
	alive(process uint64) bool
	tryRecovering() bool
	doneRecovering()
	// contend competes for a word for some microseconds.
	contend(*claim) (bool, error)
	// linger waits some microseconds for a flag, and returns whether it was raised.
	linger(flag *atom.Uint32) bool
	// sleep returns within d, and soon after wake or a change of the bell from v.
	sleep(bell *atom.Uint32, v uint32, d, slept time.Duration)
	wake(bell *atom.Uint32)
}

type kernel struct {
	file  *mapped.File
	futex bool
}

// useFutex is false in the tests of the polling path.
var useFutex = futex.Supported

func (kernel) now() time.Duration { return clock.Now() }

func (k kernel) alive(process uint64) bool { return living(k.file, life(process), heirsOf(process)) }

func (k kernel) tryRecovering() bool {
	ok, _ := k.file.TryLock(recovering, mapped.Exclusive)
	return ok
}

func (k kernel) doneRecovering() { _ = k.file.Unlock(recovering) }

func (kernel) contend(c *claim) (bool, error) { return c.Contend() }

// A sleep and a wake-up cost about this much between them.
const lingering = 15 * time.Microsecond

func (kernel) linger(flag *atom.Uint32) bool {
	for end := clock.Now() + lingering; flag.Load() == 0; cpu.Pause(1) {
		if clock.Now() > end {
			return false
		}
	}
	return true
}

func (k kernel) sleep(bell *atom.Uint32, v uint32, d, slept time.Duration) {
	if k.futex {
		futex.Wait(bell, v, d)
	} else {
		clock.Sleep(min(d, nap(slept), longestPoll))
	}
}

func (k kernel) wake(bell *atom.Uint32) {
	if k.futex {
		futex.Wake(bell)
	}
}

// nap is how long to sleep when nobody will wake the sleeper. The lag it adds is
// an eighth of the wait so far.
func nap(waited time.Duration) time.Duration { return max(waited/8, 50*time.Microsecond) }

// longestPoll keeps a long wait without a futex near 1% of a core.
const longestPoll = 8 * time.Millisecond
