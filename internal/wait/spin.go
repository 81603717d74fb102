package wait

import (
	"runtime"
	"sync/atomic"
	"time"

	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/cpu"
	"github.com/seglock/seglock/internal/word"
)

const (
	// A holder that takes longer than a round may have lost its core, to the spinner.
	round = 10 * time.Microsecond
	// A spin outlasts a holder's interruption by Go's runtime, as well as a sleep and
	// a wake-up. It counts rounds, since the time given to other threads costs nothing.
	spinRounds = 16
)

// firstRound is all that most waits need.
func (w *waiter) firstRound() (ok bool, err error) {
	h, now := histories.Get().(*history), clock.Now()
	readers := w.op == &word.ReadLock || w.Word.Load()&word.Readers != 0
	for end := now + h.backOff(w.Word.Addr(), readers, now); now < end; now = clock.Tick(now) {
		cpu.Pause(1)
	}
	h.ended, ok, err = w.spinRound(now)
	histories.Put(h)
	return ok, err
}

// spinRound makes attempts for a round from now, and returns the time of the last.
func (w *waiter) spinRound(now time.Duration) (last time.Duration, ok bool, err error) {
	for end := now + round; ; now = clock.Tick(now) {
		if w.Word.Load()&word.Readers != 0 { // they may never all leave otherwise
			if err = w.register(); err != nil {
				return now, false, err
			}
		}
		if w.Word.Pounce(w.step()) {
			w.registered = false
			return now, true, nil
		}
		if ok, err = w.try(); ok || err != nil || now >= end {
			return now, ok, err
		}
		cpu.Pause(1)
	}
}

// spin makes rounds of attempts, and stops early if the wait has to end.
func (w *waiter) spin() (ok bool, err error) {
	for n := range spinRounds {
		if _, ok, err = w.spinRound(clock.Now()); ok || err != nil || w.timer.Next() != nil || w.Gate.Closed() {
			break
		}
		if cpu.Yield(); n == spinRounds/2 {
			runtime.Gosched() // the holder may be a goroutine that needs this very thread
		}
	}
	return ok, err
}

var spinning atomic.Bool

// spinAlone is spin for one waiter of a process at a time, and one attempt for the others.
// The heads of a thousand queues would otherwise hold up all its goroutines.
func (w *waiter) spinAlone() (bool, error) {
	if spinning.Swap(true) {
		return w.try()
	}
	defer spinning.Store(false)
	return w.spin()
}
