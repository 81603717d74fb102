package wait

import (
	"context"
	"time"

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
	timer timeout.Timer
	pause time.Duration // how long to leave the free lock to readers
}

func (w *waiter) wait() error {
	limited := w.Limit != timeout.Limit{}
	if limited || w.Strategy != nil {
		w.timer = w.Limit.Start(w.ctx)
		if w.Strategy != nil {
			return w.poll(w.Strategy)
		}
		if w.timer.Counted() || w.timer.Left() < longestContention {
			return w.poll(adaptive)
		}
	}
	op := w.claim.Op
	key := lineKey{w.Word, op}
	crowded := op == &word.WriteLock && busy(key)
	if !crowded {
		if ok, err := w.claim.Contend(); ok || err != nil {
			return err
		}
	}
	if !limited {
		w.timer = w.Limit.Start(w.ctx)
	}
	if op == &word.Upgrade { // there is only one updater, so no line
		return w.poll(adaptive)
	}
	p := join(key, crowded)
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

// stand waits to reach the head of the line. If the wait ends first, it returns
// false and the wait's result.
func (w *waiter) stand(p *place) (head bool, err error) {
	tick := time.NewTimer(w.timer.Left())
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
		s.Yield(w.ctx, progress)
		if w.pause > 0 && w.Word.Load()&word.Holds == 0 {
			w.claim.Withdraw()
			clock.Sleep(min(w.pause, w.timer.Left()))
			w.pause, before = 0, w.timer.Elapsed()
		}
		if w.Gate.Closed() {
			return closedError(w.claim.Op)
		}
		ok, err := w.claim.Try()
		if l, learns := s.(yield.Learner); ok && learns {
			progress.Elapsed = clock.Now() - began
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
		if op := w.claim.Op; !told {
			_ = w.Word.Do(&word.Op{Drop: op.Grant, Grant: op.Drop})
		}
	}()
	l.Acquired(progress)
	told = true
}

func (w *waiter) expire(cause error) error {
	// A waiter that deferred or stood in line may not have tried of late, and a
	// free lock is taken whatever the context says.
	if w.Strategy == nil && !w.timer.Counted() {
		if ok, err := w.claim.Try(); ok || err != nil {
			return err
		}
	}
	w.claim.Withdraw()
	return Expired(w.claim.Op, &w.timer, w.Word.Load(), cause)
}

// Expired describes a wait for op that cause ended.
func Expired(op *word.Op, t *timeout.Timer, state uint64, cause error) error {
	return &timeout.Error{Wanted: op.Name, Elapsed: t.Elapsed(), Attempts: t.Attempts(), State: state, Err: cause}
}
