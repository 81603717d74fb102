//go:build seglock_sim

package sim

import (
	"errors"
	"fmt"
	"iter"
	"strings"
	"time"

	"github.com/seglock/seglock/internal/atom"
)

const (
	epoch = time.Second
	// No scenario comes near this many steps unless it is in a livelock.
	maxSteps = 20000
)

// A World is one run.
type World struct {
	// Shared numbers the cell at an address, the same in every run. It returns false
	// for cells that nothing depends on, whose accesses are not steps.
	Shared func(addr uintptr) (uint64, bool)
	// Invariant is called after every step. Like Stalled and Finally, it may
	// access memory freely, and reports through Fail.
	Invariant func()
	// Stalled is called when all sleep, with the time they have spent so in all.
	Stalled func(total time.Duration)
	// Finally is called when all have ended or died.
	Finally func()

	*explorer
	left         Bound
	actors       []*Actor
	current      *Actor
	memory       uint64 // a hash of it
	now, stalled time.Duration
	steps        []*Actor
	options      []option
	err          error
	over         bool
}

// An Actor is a process.
type Actor struct {
	Mortal, Dead bool

	name    string
	world   *World
	resume  func() (struct{}, bool)
	stop    func()
	yield   func(struct{}) bool
	history uint64
	done    bool
	ready   func() bool   // set while it is blocked
	alarm   time.Duration // when it stops being blocked anyway; zero for never
}

type unwind struct{}

// Go adds an actor.
func (w *World) Go(name string, body func(*Actor)) *Actor {
	a := &Actor{name: name, world: w}
	a.resume, a.stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if r := recover(); r != nil && r != (unwind{}) {
				panic(r)
			}
		}()
		a.yield = yield
		body(a)
		a.done = true
		w.pick()
	})
	w.actors = append(w.actors, a)
	return a
}

// Bystander returns an actor that is never scheduled, for code that runs before or
// after the others.
func (w *World) Bystander() *Actor { return &Actor{world: w} }

// Fail ends the exploration.
func (w *World) Fail(format string, args ...any) {
	if !w.over {
		w.err, w.over = fmt.Errorf(format, args...), true
	}
}

// Now returns the time, which passes only when a timer goes off.
func (w *World) Now() time.Duration { return w.now }

// Observe makes v part of the actor's state. Whatever steers an actor or a check,
// and does not come from shared memory, must be observed.
func (a *Actor) Observe(v uint64) { a.history = mix(a.history, v) }

// Step lets the scheduler decide who goes next.
func (a *Actor) Step() {
	w := a.world
	if w.current != a {
		return // it is being unwound, or a check is running
	}
	a.Observe(1)
	if w.pick(); w.current != a && !a.yield(struct{}{}) {
		panic(unwind{})
	}
}

// Block suspends the actor until ready is true or, if it is positive, d has passed.
func (a *Actor) Block(ready func() bool, d time.Duration) {
	if a.ready = ready; d > 0 {
		a.alarm = a.world.now + d
	}
	a.Step()
}

func (w *World) access(addr uintptr, access func() (before, after uint64)) {
	a := w.current
	cell, shared := w.Shared(addr)
	if a == nil || !shared {
		access()
		return
	}
	a.Step()
	before, after := access()
	a.Observe(before)
	w.memory ^= mix(cell, before) ^ mix(cell, after)
}

func (w *World) run() error {
	atom.Hook = w.access
	for w.pick(); w.current != nil; {
		w.current.resume()
	}
	if !w.over {
		w.Finally()
	}
	w.over, atom.Hook = true, nil
	for _, a := range w.actors {
		a.stop()
	}
	return w.err
}

type option struct {
	actor               *Actor
	timer, crash, costs bool
}

// pick sets current to the actor that takes the next step, or to nil at the end.
func (w *World) pick() {
	last := w.current
	w.current = nil
	if w.Invariant(); len(w.steps) > maxSteps {
		w.Fail("livelock")
	}
	for !w.over {
		options := w.list(last)
		if len(options) == 0 || w.over {
			return
		}
		i := w.choose(len(options), func() uint64 { return w.state(last) }, w.left.Preemptions)
		if i < 0 {
			w.over = true
			return
		}
		o := options[i]
		if o.crash {
			o.actor.Dead = true
			w.left.Crashes--
			continue
		}
		if o.costs {
			w.left.Preemptions--
		}
		if o.timer && o.actor.alarm > w.now {
			if !o.costs {
				w.stalled += o.actor.alarm - w.now
			}
			w.now = o.actor.alarm
		}
		o.actor.ready, o.actor.alarm = nil, 0
		w.current, w.steps = o.actor, append(w.steps, o.actor)
		return
	}
}

func (a *Actor) live() bool     { return a != nil && !a.done && !a.Dead }
func (a *Actor) runnable() bool { return a.live() && (a.ready == nil || a.ready()) }

func (w *World) list(last *Actor) []option {
	options := w.options[:0]
	busy, spare := last.runnable(), w.left.Preemptions > 0
	if busy {
		options = append(options, option{actor: last})
	}
	var first *Actor // whose timer is due first
	blocked := false
	for _, a := range w.actors {
		switch {
		case !a.live() || busy && (a == last || !spare):
		case a.runnable():
			options = append(options, option{actor: a, costs: busy})
		case a.alarm != 0 && (first == nil || a.alarm < first.alarm):
			first = a
		default:
			blocked = true
		}
	}
	switch {
	case len(options) == 0 && first != nil:
		w.Stalled(w.stalled + max(first.alarm-w.now, 0))
		options = append(options, option{actor: first, timer: true})
	case first != nil && spare:
		options = append(options, option{actor: first, timer: true, costs: true})
	case len(options) == 0 && blocked:
		w.err, w.over = errors.New("deadlock"), true
	}
	if last.live() && last.Mortal && w.left.Crashes > 0 {
		options = append(options, option{actor: last, crash: true})
	}
	w.options = options
	return options
}

func (w *World) state(last *Actor) uint64 {
	h := mix(mix(w.memory, uint64(w.now)), uint64(w.stalled))
	for _, a := range w.actors {
		h = mix(mix(h, a.history), uint64(a.alarm))
		for _, fact := range [...]bool{a == last, a.done, a.Dead, a.runnable()} {
			if h <<= 1; fact {
				h++
			}
		}
	}
	return h
}

func (w *World) schedule() string {
	var text strings.Builder
	for i, n := 0, 1; i < len(w.steps); i, n = i+1, n+1 {
		if a := w.steps[i]; i+1 == len(w.steps) || w.steps[i+1] != a {
			fmt.Fprintf(&text, " %s×%d", a.name, n)
			n = 0
		}
	}
	for _, a := range w.actors {
		if a.Dead {
			fmt.Fprintf(&text, "; %s died after its last step", a.name)
		}
	}
	return text.String()
}
