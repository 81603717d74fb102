//go:build seglock_sim

package sim

import (
	"fmt"

	"github.com/seglock/seglock/internal/atom"
)

// A Bound limits the runs that are explored. Switching away from an actor that
// has ended, died or gone to sleep is always free.
type Bound struct {
	// Preemptions counts switches away from an actor that could go on, and timers
	// that go off while one could.
	Preemptions int
	Crashes     int
}

// A Result sums up an exploration.
type Result struct {
	Runs, States int
	Err          error // the first failure, with the schedule that leads to it
}

type choice struct{ taken, of int }

type explorer struct {
	path []choice
	at   int
	// seen has the most preemptions that were left when a state was reached. A state
	// is the memory and all that each actor has observed, which fixes what it does next.
	seen map[uint64]int8
}

// Explore calls setup for a new World before each run, until every run within the
// bound has been tried or one fails.
func Explore(b Bound, setup func(*World)) (r Result) {
	e := &explorer{seen: map[uint64]int8{}}
	defer func() { atom.Hook = nil }()
	for more := true; more && r.Err == nil; more = e.advance() {
		w := &World{explorer: e, left: b, now: epoch}
		setup(w)
		if err := w.run(); err != nil {
			r.Err = fmt.Errorf("%w\nschedule:%s", err, w.schedule())
		}
		r.Runs++
	}
	r.States = len(e.seen)
	return r
}

// choose returns one of n options, or -1 if all that follows has been explored.
func (e *explorer) choose(n int, state func() uint64, preemptions int) int {
	if n == 1 {
		return 0
	}
	if e.at == len(e.path) {
		key := state()
		if had, ok := e.seen[key]; ok && int(had) >= preemptions {
			return -1
		}
		e.seen[key] = int8(preemptions)
		e.path = append(e.path, choice{0, n})
	}
	c := e.path[e.at]
	if c.of != n {
		panic("sim: the code under test is not deterministic")
	}
	e.at++
	return c.taken
}

func (e *explorer) advance() bool {
	for e.at = 0; len(e.path) > 0; e.path = e.path[:len(e.path)-1] {
		if last := &e.path[len(e.path)-1]; last.taken+1 < last.of {
			last.taken++
			return true
		}
	}
	return false
}

func mix(a, b uint64) uint64 {
	x := (a^a>>31)*0x9e3779b97f4a7c15 + b
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
