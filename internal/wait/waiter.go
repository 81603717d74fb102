package wait

import (
	"context"
	"time"

	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/timeout"
	"github.com/seglock/seglock/yield"
)

// bench/README.md shows what is lost without each part of a wait.
const (
	// A sleep is an eighth of the time waited, which bounds the lag that it adds. Below
	// the shortest, waking costs more than it saves. The longest sees a release in 5 ms.
	shortestSleep = 60 * time.Microsecond
	longestSleep  = 4500 * time.Microsecond
	// From here on the watcher's polls add less than an eighth too, in the median.
	watchAfter = 24 * time.Millisecond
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
	// As in Passed, a writer keeps behind a queue whose head may be registered.
	behind = behind || w.op == &word.WriteLock && !w.Word.Unwanted() && key.occupied()
	spins := w.Strategy == nil && !behind
	if spins {
		h := Recall()
		last, ok, err := w.firstRound(h)
		if h.End(last); ok || err != nil {
			return err
		}
	}
	if !limited && w.Strategy == nil {
		w.timer = budget.Start(w.ctx, budget.Limit(w.Limit))
	}
	if spins && !key.occupied() { // or else spinning has not helped those
		if ok, err := w.spin(spinRounds, 0); ok || err != nil {
			return err
		}
	}
	// A bubble must share no channel with the goroutines outside it.
	if w.fake = clock.Fake(); w.fake || w.Strategy != nil {
		return w.poll()
	}
	return w.pollInTurn(key)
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
		ok, err := w.spinAlone(spin)
		if l, learns := w.Strategy.(yield.Learner); ok && learns {
			progress.Elapsed = clock.Now() - began
			w.report(l, progress)
		}
		if ok || err != nil {
			return err
		}
	}
}

// pause passes the time until the next attempts, and returns how long they may go on. A
// holder that relocks leaves a gap that only a spinner can hit, so each sleep earns a spin.
func (w *waiter) pause(p yield.Wait) (spin time.Duration) {
	d := min(max(p.Elapsed/8, shortestSleep), longestSleep)
	switch {
	case w.Strategy != nil:
		before := clock.Now()
		if w.Strategy.Yield(w.ctx, p); w.fake && clock.Now() == before { // it moves only for sleepers
			clock.Wait(w.ctx, min(d, p.Left))
		}
	case w.queued && p.Attempts == 1: // the one before it has only just got the lock
		return SpinFor
	case w.fake:
		clock.Wait(w.ctx, min(d, p.Left))
	case p.Elapsed < watchAfter:
		clock.Wait(w.ctx, min(d, p.Left))
		return d
	case w.watch():
		return SpinFor
	}
	return 0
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
