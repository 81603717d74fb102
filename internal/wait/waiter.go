package wait

import (
	"cmp"
	"context"
	"math/rand/v2"
	"time"

	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/timeout"
	"github.com/seglock/seglock/yield"
)

var adaptive = yield.Adaptive()

// A waiter is one call that found its word busy. By default it goes through three
// stages: it contends for some microseconds, it stands in this process's line for
// the word, and at the head of the line it polls. With a strategy, an attempt
// count or a tiny limit of the caller's, it only polls, as a Java thread does.
type waiter struct {
	Handle
	ctx   context.Context
	claim Claim
	timer budget.Timer
	polls bool          // and does nothing else
	pause time.Duration // how long to leave the free lock to readers
}

func (w *waiter) wait() error {
	limited := w.Limit != timeout.Limit{}
	if limited || w.Strategy != nil {
		w.timer = budget.Start(w.ctx, budget.Limit(w.Limit))
		if w.polls = w.plain(&w.timer); w.polls {
			return w.poll(cmp.Or[yield.Strategy](w.Strategy, adaptive))
		}
	}
	op := w.claim.Op
	key := lineKey{w.Word, op}
	lined := op == &word.WriteLock && busy(key)
	if !lined {
		if ok, err := w.claim.Contend(); ok || err != nil {
			return err
		}
	}
	if !limited {
		w.timer = budget.Start(w.ctx, budget.Limit(w.Limit))
	}
	if w.claim.crowded {
		if done, err := w.rest(); done {
			return err
		}
	}
	if op == &word.Upgrade { // there is only one updater, so no line
		return w.poll(adaptive)
	}
	p := join(key, lined)
	defer p.leave()
	if p.promoted != nil {
		w.claim.Withdraw()
		if head, err := w.stand(p); !head {
			return err
		}
	}
	w.pause = p.pause
	return w.poll(adaptive)
}

// A word that is wanted without pause and yet does not come free has a holder that
// lost its core. Waiters that spin, wake often or stay registered would keep it and
// each other from running, so for a few time slices they just get out of the way.
const (
	rests   = 8
	restFor = 500 * time.Microsecond
)

// rest returns true and the wait's result if that ends meanwhile.
func (w *waiter) rest() (done bool, err error) {
	for range rests {
		w.claim.Withdraw()
		if err := w.timer.Next(); err != nil {
			return true, w.expire(err)
		}
		clock.Sleep(min(restFor/2+rand.N(restFor), w.timer.Left()))
		if ok, err := w.attempt(); ok || err != nil {
			return true, err
		}
	}
	return false, nil
}

func (w *waiter) attempt() (bool, error) {
	switch {
	case w.Gate.Closed():
		return false, closedError(w.claim.Op)
	case w.polls:
		return w.claim.Try()
	}
	return w.claim.retry()
}

// stand waits to reach the head of the line. If the wait ends first, it returns
// false and the wait's result.
func (w *waiter) stand(p *place) (head bool, err error) {
	// A few that came together are cheapest to wake together. A crowd would hold up
	// other goroutines.
	first := w.timer.Left()
	if p.key.stripe().standing.Load() > 128 {
		first = rand.N(first + 1)
	}
	tick := time.NewTimer(first)
	defer tick.Stop()
	for {
		select {
		case <-p.promoted:
			return true, nil
		case <-w.Gate.Done():
			return false, closedError(w.claim.Op)
		case <-w.ctx.Done():
		case <-tick.C:
		}
		if err := w.timer.Next(); err != nil {
			return false, w.expire(err)
		}
		tick.Reset(w.timer.Left())
	}
}

// poll is the spec's time-limited procedure, from its second step on.
func (w *waiter) poll(s yield.Strategy) error {
	var before time.Duration
	began := clock.Now()
	for n := 1; ; n++ {
		if err := w.timer.Next(); err != nil {
			return w.expire(err)
		}
		if n == 1 {
			before = w.timer.Elapsed()
		}
		if err := w.claim.Register(); err != nil {
			return err
		}
		progress := yield.Wait{Attempts: n, Elapsed: w.timer.Elapsed() - before, Left: w.timer.Left()}
		switch {
		case w.polls:
			s.Yield(w.ctx, progress)
		case w.claim.nearly() && n%64 != 0:
		case w.claim.leans(w.timer.Elapsed()):
			clock.Sleep(min(leanNap, progress.Left))
		case progress.Elapsed < longWait:
			s.Yield(w.ctx, progress)
		default:
			w.watch()
		}
		if w.pause > 0 && w.Word.Load()&word.Holds == 0 {
			w.claim.Withdraw()
			clock.Sleep(min(w.pause, w.timer.Left()))
			w.pause, before = 0, w.timer.Elapsed()
		}
		ok, err := w.attempt()
		if l, learns := s.(yield.Learner); ok && learns {
			if progress.Elapsed = clock.Now() - began; w.claim.snatched {
				progress.Elapsed = 0 // however long it took, only spinning could have done it
			}
			w.report(l, progress)
		}
		if ok || err != nil {
			return err
		}
	}
}

// report tells l of a success. If l panics the caller will not know that it has
// the lock, so the transition is undone.
func (w *waiter) report(l yield.Learner, progress yield.Wait) {
	told := false
	defer func() {
		if !told {
			_ = w.Word.Do(w.claim.Op.Reverse())
		}
	}()
	l.Acquired(progress)
	told = true
}

func (w *waiter) expire(cause error) error {
	// A waiter that stood in line may not have tried of late, and a
	// free lock is taken whatever the context says.
	if !w.polls {
		if ok, err := w.claim.Try(); ok || err != nil {
			return err
		}
	}
	w.claim.Withdraw()
	return Expired(w.claim.Op, &w.timer, w.Word.Load(), cause)
}

// Expired describes a wait for op that cause ended.
func Expired(op *word.Op, t *budget.Timer, state uint64, cause error) error {
	return &timeout.Error{Wanted: op.Name, Elapsed: t.Elapsed(), Attempts: t.Attempts(), State: state, Err: cause}
}
