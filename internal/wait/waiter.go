package wait

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/cpu"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/timeout"
	"github.com/seglock/seglock/yield"
)

// docs/performance.md shows what is lost without each part of a wait.
const (
	// The first spin lasts about as long as a sleep and a wake-up would.
	firstSpin = 100 * time.Microsecond
	// A holder that takes longer than this may have lost its core, to the spinner.
	yieldEvery = 15 * time.Microsecond

	// A sleep is an eighth of the time waited, which bounds the lag that it adds. Below
	// the shortest, waking costs more than it saves. The longest sees a release in 5 ms.
	shortestSleep = 60 * time.Microsecond
	longestSleep  = 4 * time.Millisecond
)

var adaptive = yield.Adaptive()

// A waiter is one call that found its word busy. It backs off, spins, joins its
// process's queue, and at the head of that sleeps and spins by turns. With a
// strategy it only polls, as a Java thread does.
type waiter struct {
	Handle
	ctx   context.Context
	op    *word.Op
	timer budget.Timer

	registered bool // it is in the wait count, as only a writer ever is
	queued     bool // it has stood behind another
	fake       bool // it is in a synctest bubble
}

// lastWait is when the last wait on each processor ended.
var lastWait = sync.Pool{New: func() any { return new(time.Duration) }}

// wait returns nil with the lock held. If behind is set, it goes straight to the queue.
func (w *waiter) wait(behind bool) error {
	limited := w.Limit != timeout.Limit{}
	if limited || w.Strategy != nil {
		w.timer = budget.Start(w.ctx, budget.Limit(w.Limit))
		if w.Strategy == nil && w.plain(&w.timer) {
			w.Strategy = adaptive
		}
	}
	key := queueKey{w.Word, w.op}
	if w.Strategy == nil && !behind {
		if ok, err := w.contend(key); ok || err != nil {
			return err
		}
	}
	if !limited && w.Strategy == nil {
		w.timer = budget.Start(w.ctx, budget.Limit(w.Limit))
	}
	// A bubble must share no channel with the goroutines outside it.
	if w.fake = clock.Fake(); w.fake || w.Strategy != nil {
		return w.poll()
	}
	return w.pollInTurn(key)
}

// contend is the part of a wait that stays on the CPU, and is all that most need.
func (w *waiter) contend(key queueKey) (ok bool, err error) {
	last := lastWait.Get().(*time.Duration)
	defer func() {
		*last = clock.Now()
		lastWait.Put(last)
	}()
	// It backs off for about half as long as it has run since its last wait, at most.
	// Otherwise a JVM, which never backs off, would have the lock nearly all the time.
	ran := max(clock.Now()-*last, 0)
	for b := (Backoff{}); b.spent <= ran/2 && b.Spin(); {
		if ok, err = w.try(); ok || err != nil {
			return ok, err
		}
		if w.Word.Load()&word.Readers != 0 { // they may never all leave unless it registers
			break
		}
	}
	if key.occupied() { // spinning has not helped those
		return false, nil
	}
	if err = w.register(); err != nil {
		return false, err
	}
	return w.spin(firstSpin)
}

// poll is the specification's time-limited procedure, from its second step on.
func (w *waiter) poll() error {
	began := clock.Now()
	for n := 1; ; n++ {
		if err := w.timer.Next(); err != nil {
			return w.expire(err)
		}
		if err := w.register(); err != nil {
			return err
		}
		progress := yield.Wait{Attempts: n, Elapsed: clock.Now() - began, Left: w.timer.Left()}
		spin := w.pause(progress)
		if w.admitReaders(); w.Gate.Closed() {
			return closedError(w.op)
		}
		ok, err := w.spinAlone(min(spin, progress.Left))
		if l, learns := w.Strategy.(yield.Learner); ok && learns {
			progress.Elapsed = clock.Now() - began
			w.report(l, progress)
		}
		if ok || err != nil {
			return err
		}
	}
}

// pause passes the time until the next attempts, and returns how long they may go
// on. A holder that relocks leaves a gap that only a spinner can hit, so each sleep
// earns some spinning.
func (w *waiter) pause(p yield.Wait) (spin time.Duration) {
	d := min(max(p.Elapsed/8, shortestSleep), longestSleep)
	switch {
	case w.Strategy != nil:
		before := clock.Now()
		if w.Strategy.Yield(w.ctx, p); w.fake && clock.Now() == before { // it moves only for sleepers
			clock.Wait(w.ctx, min(d, p.Left))
		}
	case w.queued && p.Attempts == 1: // the one before it has only just got the lock
		return firstSpin
	case w.fake:
		clock.Wait(w.ctx, min(d, p.Left))
	case d < longestSleep:
		clock.Wait(w.ctx, min(d, p.Left))
		return d / 2
	case w.watch():
		return watchedSpin
	}
	return 0
}

var spinning atomic.Bool

// spinAlone is spin, but allows a process one long spin at a time. The heads of a
// thousand queues would otherwise hold up all its other goroutines.
func (w *waiter) spinAlone(d time.Duration) (bool, error) {
	if d > firstSpin {
		if spinning.Swap(true) {
			return w.try()
		}
		defer spinning.Store(false)
	}
	return w.spin(d)
}

// spin makes attempts for d, or just one if d is zero.
func (w *waiter) spin(d time.Duration) (bool, error) {
	began := clock.Now()
	for now, yieldAt := began, began+yieldEvery; ; now = tick(now) {
		if ok, err := w.try(); ok || err != nil || now-began >= d {
			return ok, err
		}
		if w.Word.Pounce(w.step()) {
			w.registered = false
			return true, nil
		}
		if cpu.Pause(1); now >= yieldAt {
			cpu.Yield()
			yieldAt = now + yieldEvery
		}
	}
}

// step returns the transition that the waiter needs, which also deregisters it.
func (w *waiter) step() *word.Op {
	if w.registered {
		return w.op.Registered
	}
	return w.op
}

func (w *waiter) try() (bool, error) {
	ok, err := w.Word.Step(w.step())
	w.registered = w.registered && !ok
	return ok, err
}

// register turns new readers and updaters away, if the waiter is a writer.
func (w *waiter) register() (err error) {
	if !w.registered && w.op.Grant == word.Write {
		w.registered, err = w.Word.Step(&word.Register)
	}
	return err
}

// withdraw undoes register. That can fail only if the word was reset or
// overwritten, and then there is nothing left to undo.
func (w *waiter) withdraw() {
	if w.registered {
		w.registered = false
		_ = w.Word.Do(&word.Deregister)
	}
}

// report tells l of a success. If l panics the caller will not know that it has
// the lock, so the transition is undone.
func (w *waiter) report(l yield.Learner, progress yield.Wait) {
	told := false
	defer func() {
		if !told {
			_ = w.Word.Do(w.op.Reverse())
		}
	}()
	l.Acquired(progress)
	told = true
}

func (w *waiter) expire(cause error) error {
	// A waiter in a queue has not tried of late, and a free lock is taken whatever
	// the context says.
	if w.Strategy == nil {
		if ok, err := w.try(); ok || err != nil {
			return err
		}
	}
	w.withdraw()
	return Expired(w.op, &w.timer, w.Word.Load(), cause)
}

// Expired describes a wait for op that cause ended.
func Expired(op *word.Op, t *budget.Timer, state uint64, cause error) error {
	return &timeout.Error{Wanted: op.Name, Elapsed: t.Elapsed(), Attempts: t.Attempts(), State: state, Err: cause}
}
