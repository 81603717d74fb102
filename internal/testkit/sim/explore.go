//go:build seglock_sim

package sim

import (
	"fmt"
	"math"
	"math/rand/v2"
)

// A Bound limits the runs that are explored. Switching away from an actor that has
// ended, died or gone to sleep is always free, and so is a fault of the running process.
type Bound struct {
	// Preemptions counts what else interrupts an actor that could go on: a switch, a
	// timer, or a fault of another process.
	Preemptions  int
	Kills, Stops int
}

// An Explorer runs one scenario again and again. Setup prepares each run's World.
type Explorer struct {
	Setup func(*World)
	Runs  int

	// uses has, for each cell, the actors that have read it and written it in any run. An
	// access that conflicts with no other actor's is not worth an interruption.
	uses    []use
	learned bool

	path []choice
	at   int
	// seen has the most preemptions that were left when a state was reached. A state
	// is the memory and all that each actor has observed, which fixes what it does next.
	seen map[uint64]int8

	random        *rand.Rand // nil in an exhaustive search
	switchy, ruin float64    // the weights of an interruption and of a fault, in this run
	holdsBack     bool
	heldBack      *Actor
}

type use struct{ readers, writers uint64 }

type choice struct{ taken, of int }

// Exhaust tries every run within a bound, and returns the first failure.
func (e *Explorer) Exhaust(b Bound) error {
	e.random, e.learned = nil, true
	for more := true; more; more = e.advance() || e.learned {
		if e.learned { // the runs so far have left out interruptions that matter
			e.path, e.seen, e.learned = nil, map[uint64]int8{}, false
		}
		if err := e.run(b); err != nil {
			return err
		}
	}
	return nil
}

// Sample tries n random runs, with b's faults and any number of preemptions.
func (e *Explorer) Sample(b Bound, seed uint64, n int) error {
	b.Preemptions = math.MaxInt
	e.random = rand.New(rand.NewPCG(seed, 0))
	for i := range n {
		// Some bugs need many switches in a row, and others a long run without any.
		e.switchy, e.ruin = math.Exp2(-1-6*e.random.Float64()), math.Exp2(-3-6*e.random.Float64())
		e.holdsBack, e.heldBack = i%2 == 1, nil
		if err := e.run(b); err != nil {
			return fmt.Errorf("%w\nin run %d of seed %d", err, i, seed)
		}
	}
	return nil
}

func (e *Explorer) run(b Bound) error {
	w := &World{explorer: e, left: b, now: epoch}
	e.Runs++
	if e.Setup(w); w.run() != nil {
		return fmt.Errorf("%w\nschedule:%s", w.err, w.schedule())
	}
	return nil
}

// conflicts notes an access, and reports whether its order with another actor's can matter.
func (e *Explorer) conflicts(cell int, actor uint64, writes bool) bool {
	if cell >= len(e.uses) {
		e.uses = append(e.uses, make([]use, cell+1-len(e.uses))...)
	}
	u := &e.uses[cell]
	own, rivals := &u.readers, u.writers
	if writes {
		own, rivals = &u.writers, u.writers|u.readers
	}
	conflict := rivals&^actor != 0
	if *own&actor == 0 {
		*own, e.learned = *own|actor, e.learned || conflict
	}
	return conflict
}

// choose returns the index of an option, or -1 if all that follows has been explored.
func (e *Explorer) choose(w *World, last *Actor) int {
	n := len(w.options)
	switch {
	case n == 1:
		return 0
	case e.random != nil:
		return e.draw(w.options)
	case e.learned:
		return -1
	case e.at == len(e.path):
		key := w.state(last)
		if had, ok := e.seen[key]; ok && int(had) >= w.left.Preemptions {
			return -1
		}
		e.seen[key] = int8(w.left.Preemptions)
		e.path = append(e.path, choice{0, n})
	}
	c := e.path[e.at]
	if c.of != n {
		panic("sim: the code under test is not deterministic")
	}
	e.at++
	return c.taken
}

func (e *Explorer) draw(options []option) (drawn int) {
	total := 0.0
	for i, o := range options {
		weight := 1.0
		switch {
		case o.event >= kill && o.costs:
			weight = e.ruin / 4
		case o.event >= kill:
			weight = e.ruin
		case o.event == ring && o.costs:
			weight = e.switchy / 4
		case o.costs:
			weight = e.switchy
		}
		if o.event == run && o.actor == e.heldBack && i > 0 {
			weight /= 32
		}
		if total += weight; e.random.Float64()*total < weight {
			drawn = i
		}
	}
	// In half of the runs, whoever is interrupted first stays behind while much else happens.
	if o := options[drawn]; o.event == run && o.actor == e.heldBack {
		e.heldBack = nil
	} else if o.costs && e.holdsBack && e.heldBack == nil {
		e.heldBack = options[0].actor
	}
	return drawn
}

func (e *Explorer) advance() bool {
	for e.at = 0; len(e.path) > 0; e.path = e.path[:len(e.path)-1] {
		if last := &e.path[len(e.path)-1]; last.taken+1 < last.of {
			last.taken++
			return true
		}
	}
	return false
}

// Mix adds b to the hash a.
func Mix(a, b uint64) uint64 {
	x := (a^a>>31)*0x9e3779b97f4a7c15 + b + 1
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	return x ^ x>>27
}
