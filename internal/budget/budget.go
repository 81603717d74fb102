// Package budget measures a wait against its limit. Package timeout is its public
// face, and documents the rules.
package budget

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/seglock/seglock/internal/clock"
)

// Default is the zero Limit's duration.
const Default = 60 * time.Second

// stall is the most that one gap between two looks at the clock can use up.
// No waiter sleeps for longer, so the rest of the gap was a pause of the
// process or its VM, during which the holder may have stood still too.
const stall = time.Second

// ErrExpired means that a wait reached its Limit.
var ErrExpired = errors.New("wait limit reached")

// A Limit is what a timeout.Limit is made of.
type Limit struct {
	duration time.Duration
	attempts int
}

// After returns a limit of time.
func After(d time.Duration) Limit {
	if d <= 0 {
		return Attempts(1)
	}
	return Limit{duration: d}
}

// Attempts returns a limit of attempts.
func Attempts(n int) Limit { return Limit{attempts: max(n, 1)} }

// Start begins a wait under l.
func Start(ctx context.Context, l Limit) Timer {
	t := Timer{ctx: ctx, most: l.attempts, left: l.duration}
	if t.left == 0 {
		t.left = math.MaxInt64
		if _, ok := ctx.Deadline(); !ok && l.attempts == 0 {
			t.left = Default
		}
	}
	t.began = clock.Now()
	t.seen = t.began
	return t
}

// A Timer follows one wait. It is not safe for concurrent use.
type Timer struct {
	ctx            context.Context
	began, seen    time.Duration
	left           time.Duration
	attempts, most int
}

// Next records a failed attempt. It returns nil if another may follow, and
// otherwise [ErrExpired] or the context's error. Call it at least once a
// second: a longer gap is taken for a pause.
func (t *Timer) Next() error { return t.next(clock.Now()) }

func (t *Timer) next(now time.Duration) error {
	t.attempts++
	t.left -= min(now-t.seen, stall)
	t.seen = now
	if err := t.ctx.Err(); err != nil {
		return err
	}
	if t.left <= 0 || t.attempts == t.most {
		t.left = 0
		return ErrExpired
	}
	return nil
}

// Attempts returns the number of calls of Next.
func (t *Timer) Attempts() int { return t.attempts }

// Elapsed returns the time from the start to the last Next, pauses included.
func (t *Timer) Elapsed() time.Duration { return t.seen - t.began }

// Left returns how long the waiter may sleep before it calls Next again.
func (t *Timer) Left() time.Duration { return min(t.left, stall) }

// Unlimited reports whether only the context ends the wait, so that the waiter
// may sleep for longer than Left says.
func (t *Timer) Unlimited() bool { return t.left > math.MaxInt64/2 && t.most == 0 }

// Counted reports whether the limit is a number of attempts.
func (t *Timer) Counted() bool { return t.most != 0 }
