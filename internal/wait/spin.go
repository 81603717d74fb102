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
	// Round is how long a spin goes on before it yields. A holder that takes longer may have
	// lost its core, to the spinner.
	Round = 10 * time.Microsecond
	// The first spin outlasts a holder's interruption by Go's runtime. It is counted in
	// rounds, or a waiter that had yielded its core would come back only to fall asleep.
	spinRounds = 16
	// SpinFor is its length if nothing else wants the core.
	SpinFor = spinRounds * Round
)

// firstRound is all that most waits need.
func (w *waiter) firstRound(h *History) (last time.Duration, ok bool, err error) {
	now := clock.Now()
	readers := w.op == &word.ReadLock || w.Word.Load()&word.Readers != 0
	if w.op == &word.UpdateLock {
		now = w.giveBack(now, h.lastRun(w.Word.Addr(), now))
	}
	now = clock.Spin(now, h.BackOff(w.Word.Addr(), readers, now))
	return w.spinRound(now)
}

// giveBack leaves the lock for d to a holder that relocks without pause, and returns the time then.
// A JVM that waits to update does not show in the word, so that is all the turn it can be given.
func (w *waiter) giveBack(now, d time.Duration) time.Duration {
	const longerThanAGap = 100 * time.Nanosecond
	for end, free := now+d, 0; now < end && free < 2; now = clock.Spin(now, longerThanAGap) {
		if free++; w.Word.Load()&word.Exclusive != 0 {
			free = 0
		}
	}
	return now
}

// spinRound makes attempts for a round from now, and returns the time of the last.
func (w *waiter) spinRound(now time.Duration) (last time.Duration, ok bool, err error) {
	for end := now + Round; ; now = clock.Tick(now) {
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

// spin goes on for so many rounds and for d at least, unless the wait has to end.
func (w *waiter) spin(rounds int, d time.Duration) (ok bool, err error) {
	began := clock.Now()
	for n, now := 0, began; n < rounds || now-began < d; n, now = n+1, clock.Tick(now) {
		if now, ok, err = w.spinRound(now); ok || err != nil || w.timer.Next() != nil || w.Gate.Closed() {
			break
		}
		if cpu.Yield(); n == spinRounds/2 {
			runtime.Gosched() // the holder may be a goroutine that needs this very thread
		}
	}
	return ok, err
}

var spinning atomic.Bool

// spinAlone makes one attempt, or spins for d if no other head of a queue does.
// A thousand of them would hold up all the goroutines of their process.
func (w *waiter) spinAlone(d time.Duration) (bool, error) {
	if d == 0 || spinning.Swap(true) {
		return w.try()
	}
	defer spinning.Store(false)
	return w.spin(1, d)
}
