// Package yield decides what a waiter does between two attempts on a lock.
//
// A plain lock has no queue and a JVM wakes nobody when it releases one, so
// waiting means trying again. Most programs need nothing from this package: the
// default suits short and long waits alike. To choose otherwise, pass a
// [Strategy] to a lock's With method.
package yield

import (
	"context"
	"math/rand/v2"
	"runtime"
	"time"

	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/cpu"
)

// Wait describes a wait in progress.
type Wait struct {
	Attempts int           // failed attempts so far, from 1
	Elapsed  time.Duration // since the first of them
	Left     time.Duration // until the limit must be checked again; at most a second
}

// A Strategy passes the time between attempts. It is called from many
// goroutines at once.
type Strategy interface {
	// Yield returns when the next attempt is due. It must let other goroutines
	// run now and then, and should not outlast ctx or w.Left: nothing ends the
	// wait until it returns.
	Yield(ctx context.Context, w Wait)
}

// A Learner is a Strategy that is told about each wait that got the lock.
type Learner interface {
	Strategy
	// Acquired is called with the lock held.
	Acquired(w Wait)
}

// Spin returns a strategy that keeps its core, as Chronicle does, and gives the
// CPU's spin hint between attempts. It sees a release soonest.
func Spin() Strategy { return spin{} }

type spin struct{}

func (spin) Yield(_ context.Context, w Wait) {
	// The holder may be a goroutine that needs this thread.
	if w.Attempts%256 == 0 {
		runtime.Gosched()
	}
	cpu.Pause(1)
}

// Scheduler returns a strategy that lets other goroutines run between attempts.
// In an otherwise idle process it uses a whole core.
func Scheduler() Strategy { return scheduler{} }

type scheduler struct{}

func (scheduler) Yield(context.Context, Wait) { runtime.Gosched() }

// Sleep returns a strategy that sleeps for up to first, then for up to twice as
// long after each attempt, but never for more than longest. Each sleep is cut by
// a random part of up to a half, so that waiters spread out, and to Wait.Left.
// A first below a microsecond is raised to that, and longest to at least first.
func Sleep(first, longest time.Duration) Strategy {
	first = max(first, time.Microsecond)
	return sleep{first, max(first, longest)}
}

type sleep struct{ first, longest time.Duration }

func (s sleep) Yield(ctx context.Context, w Wait) {
	clock.Wait(ctx, min(s.pick(w.Attempts), w.Left))
}

func (s sleep) pick(attempts int) time.Duration {
	if doublings := max(attempts-1, 0); s.first <= s.longest>>doublings {
		return jitter(s.first << doublings)
	}
	return jitter(s.longest)
}

func jitter(d time.Duration) time.Duration { return d - rand.N(d/2+1) }
