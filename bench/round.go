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
	defer r.place(parts)()
	// In a Go process that has just woken, the runtime's monitor interrupts every 20 µs at first.
	r.sleep(10 * time.Millisecond)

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
	if parts[0].job != "program "+unlocked.lock {
		r.ok(r.check(t))
	}
	return t
}

func (r *rig) reset(p arena.Params) {
	r.Params, r.Data = p, arena.Data{}
	for i := range r.Shards {
		r.Shards[i].Data = arena.Data{}
	}
	r.Phase.Store(arena.Gathering)
	r.Arrived.Store(0)
	r.Torn.Store(0)
	r.Turn.Store(0)
}

func (r *rig) check(t *tally) error {
	counted, digested, left := r.Counter, r.Digest == arena.Work(r.Counter, r.Rounds), r.Word.State()
	for i := range r.Shards {
		s := &r.Shards[i]
		counted, left = counted+s.Counter, left|s.Word.State()
		digested = digested && s.Digest == arena.Work(s.Counter, r.Rounds)
	}
	switch {
	case counted != uint64(t.Writes):
		return fmt.Errorf("%w: the counters show %d after %d writes", errNoExclusion, counted, t.Writes)
	case r.Torn.Load() != 0:
		return fmt.Errorf("%w: a reader saw half a write", errNoExclusion)
	case !digested:
		return errors.New("the worker's critical section is not the harness's")
	case left != 0:
		return fmt.Errorf("a lock was left as %v", left)
	}
	return nil
}

// measure is round on warm workers. It discards a round in which no worker ran, or
// a JIT compiler did for more than a hundredth of the time.
func (r *rig) measure(p arena.Params, d time.Duration, parts ...part) *tally {
	r.warmUp(p, parts)
	for tries := 1; ; tries++ {
		t := r.round(p, d, parts)
		if t.Ops > 0 && t.Compiling <= max(1, d.Milliseconds()/100) || r.err() != nil {
			return t
		}
		if tries == 30 {
			r.fail(errors.New("no worker runs within -duration, or the JIT compiler does not come to rest"))
		}
	}
}

func (r *rig) warmUp(p arena.Params, parts []part) {
	p.Hold = min(p.Hold, int64(time.Microsecond))
	key := fmt.Sprint(p, parts, r.build)
	if r.warm[key] {
		return
	}
	r.warm[key] = true
	if !slices.ContainsFunc(parts, func(p part) bool { return p.lang == langJava }) {
		r.round(p, 20*time.Millisecond, parts)
		return
	}
	// Well past HotSpot's thresholds, and through the end of a loop more than once.
	// Short sections get there sooner, through the same code.
	p.Rounds, p.Work = min(p.Rounds, r.rounds), min(p.Work, r.rounds)
	const opsEach, fewest, most = 50_000, 2, 20
	for i, ops := 0, int64(0); i < fewest || i < most && ops < opsEach*int64(len(parts)); i++ {
		ops += r.round(p, 50*time.Millisecond, parts).Ops
	}
}

// steps returns the rounds of arena.Work that take d.
func (r *rig) steps(d time.Duration) int64 { return r.rounds * int64(d) / 200 }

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
