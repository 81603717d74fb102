package main

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/seglock/seglock/bench/arena"
)

// A part is one thread's job in a round.
type part struct {
	workerID
	job string
}

// A tally is the outcome of a round.
type tally struct {
	arena.Slot         // of all parts together
	ops        []int64 // of each part
	elapsed    time.Duration
}

func (t *tally) nsPerOp() float64 { return float64(t.elapsed) / float64(t.Ops) }

// share returns ops as a percentage of all operations.
func (t *tally) share(ops int64) float64 { return 100 * float64(ops) / float64(t.Ops) }

func (t *tally) slowestShare() float64 { return t.share(slices.Min(t.ops)) * float64(len(t.ops)) }

// bytesPerOp is rounded, to leave out the few bytes that a runtime allocates by itself.
func (t *tally) bytesPerOp() float64 {
	return math.Round(100*float64(t.Allocated)/float64(t.Ops)) / 100
}

var errNoExclusion = errors.New("the lock did not exclude")

// round lets all parts run at once for d, and checks what they did to the counter.
func (r *rig) round(p arena.Params, d time.Duration, parts []part) *tally {
	for _, part := range parts {
		r.worker(part.workerID)
	}
	r.reset(p)
	clear(r.Slots[:len(parts)])
	for slot, part := range parts {
		r.send(r.worker(part.workerID), slot, part.job)
	}
	for r.Arrived.Load() < int64(len(parts)) && r.err() == nil {
		r.sleep(time.Millisecond)
	}
	// Woken through pipes, the workers may sit on one core. Let the kernel spread them.
	r.sleep(5 * time.Millisecond)

	start := time.Now()
	r.Phase.Store(arena.Running)
	r.sleep(d)
	r.Phase.Store(arena.Stopped)
	t := &tally{elapsed: time.Since(start)}

	for _, part := range parts {
		r.receive(r.worker(part.workerID))
	}
	for slot := range parts {
		t.Add(&r.Slots[slot])
		t.ops = append(t.ops, r.Slots[slot].Ops)
	}
	r.ok(r.check(t))
	return t
}

func (r *rig) reset(p arena.Params) {
	r.Params, r.Counter, r.Digest = p, 0, 0
	r.Phase.Store(arena.Gathering)
	r.Arrived.Store(0)
	r.Torn.Store(0)
	r.Turn.Store(0)
}

func (r *rig) check(t *tally) error {
	switch {
	case r.Counter != uint64(t.Writes):
		return fmt.Errorf("%w: the counter is %d after %d writes", errNoExclusion, r.Counter, t.Writes)
	case r.Torn.Load() != 0:
		return fmt.Errorf("%w: a reader saw half a write", errNoExclusion)
	case r.Digest != arena.Work(r.Counter, r.Rounds):
		return errors.New("the worker's critical section is not the harness's")
	case r.Word.State() != 0:
		return fmt.Errorf("the lock was left as %v", r.Word.State())
	case t.Ops == 0:
		return errors.New("no worker ran: -duration is too short for this machine")
	}
	return nil
}

// measure is round on warm workers. It discards a round in which a JIT compiler
// ran for more than a hundredth of the time.
func (r *rig) measure(p arena.Params, d time.Duration, parts ...part) *tally {
	r.warmUp(p, parts)
	for tries := 1; ; tries++ {
		t := r.round(p, d, parts)
		if t.Compiling <= max(1, d.Milliseconds()/100) || r.err() != nil {
			return t
		}
		if tries == 30 {
			r.fail(errors.New("the JIT compiler does not come to rest"))
		}
	}
}

func (r *rig) warmUp(p arena.Params, parts []part) {
	p.Hold = min(p.Hold, int64(time.Microsecond))
	key := fmt.Sprint(p, parts)
	if r.warm[key] {
		return
	}
	r.warm[key] = true
	if !slices.ContainsFunc(parts, func(p part) bool { return p.lang == langJava }) {
		r.round(p, 20*time.Millisecond, parts)
		return
	}
	// Well past HotSpot's thresholds, and through the end of a loop more than once.
	const opsEach, fewest, most = 100_000, 3, 20
	for i, ops := 0, int64(0); i < fewest || i < most && ops < opsEach*int64(len(parts)); i++ {
		ops += r.round(p, 100*time.Millisecond, parts).Ops
	}
}

// calibrate returns the rounds of arena.Work that take 200 ns on this machine.
func calibrate() int64 {
	const rounds = 200_000
	best, x := time.Hour, uint64(1)
	for range 50 {
		start := time.Now()
		if x = arena.Work(x, rounds); x != 0 { // always; keeps the work alive
			best = min(best, time.Since(start))
		}
	}
	return int64(math.Round(200 * rounds / float64(best)))
}
