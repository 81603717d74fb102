package yield

import (
	"context"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/cpu"
)

const (
	// The spin budget stays between a few hand-overs and the cost of a sleep. It
	// grows fast and shrinks slowly, like PostgreSQL's spins_per_delay: it should
	// settle at the bottom only where spinning hardly ever pays, as on one core.
	leastSpin = 2 * time.Microsecond
	mostSpin  = 256 * time.Microsecond

	// Long enough for a goroutine that holds the lock to be given the thread.
	schedulerPhase = 2 * time.Microsecond

	// A nap is an eighth of the time waited, which bounds the lag it adds. Below
	// shortestNap the wake-up costs more than the nap saves. With the runtime's
	// rounding, longestNap still sees a release within 5 ms.
	shortestNap = 60 * time.Microsecond
	longestNap  = 3 * time.Millisecond
)

// Adaptive returns a new strategy that spins, then lets other goroutines run, then
// sleeps for an eighth of the time it has waited, up to 3 ms. It is the one that a
// limit of attempts uses by default. It learns from the waits it has served how long spinning pays.
func Adaptive() Learner { return new(adaptive) }

type adaptive struct {
	// cut is how far the budget is below mostSpin. A lost update does no harm.
	cut atomic.Int64
}

func (a *adaptive) budget() time.Duration { return mostSpin - time.Duration(a.cut.Load()) }

func (a *adaptive) Yield(ctx context.Context, w Wait) {
	switch budget := a.budget(); {
	case w.Elapsed < budget:
		cpu.Pause(uint32(min(w.Attempts, 8)))
	case w.Elapsed < budget+schedulerPhase:
		runtime.Gosched()
	case w.Elapsed/8 < longestNap:
		clock.Wait(ctx, min(jitter(max(w.Elapsed/8, shortestNap)), w.Left))
	default:
		// Long waits share one beat, so the process wakes once for all of them.
		clock.Wait(ctx, min(longestNap-time.Duration(uint64(clock.Now())%uint64(longestNap)), w.Left))
	}
}

func (a *adaptive) Acquired(w Wait) {
	budget := a.budget()
	next := max(budget-budget/16, leastSpin)
	if w.Elapsed < budget+schedulerPhase/2 {
		next = min(budget+budget/4, mostSpin)
	}
	if next != budget {
		a.cut.Store(int64(mostSpin - next))
	}
}
