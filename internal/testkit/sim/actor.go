//go:build seglock_sim

package sim

import (
	"fmt"
	"iter"
	"runtime/debug"
	"time"
)

// A Process is some actors that are killed or stopped together.
type Process struct {
	Name string
	// Mortal and Stoppable say which faults it is subject to.
	Mortal, Stoppable bool
	Dead, Stopped     bool
	// Killed is called when it has been, as a check is.
	Killed func()
	// Private is a hash of what its actors share outside cells and mutexes.
	Private func() uint64

	world       *World
	index, born int
	running     int           // its actors that have not ended
	until       time.Duration // the end of a stop
}

// An Actor is a goroutine.
type Actor struct {
	process *Process
	name    string
	bit     uint64
	daemon  bool
	resume  func() (struct{}, bool)
	stop    func()
	yield   func(struct{}) bool
	history uint64
	done    bool
	ready   func() bool   // set while it is blocked
	alarm   time.Duration // when it stops being blocked anyway; zero for never
}

type unwind struct{}

// NewProcess adds a process that has no actor yet.
func (w *World) NewProcess(name string) *Process {
	p := &Process{Name: name, world: w, index: len(w.processes)}
	w.processes = append(w.processes, p)
	return p
}

// Go adds an actor. Once only daemons are left, they run out in one fixed order.
func (p *Process) Go(name string, daemon bool, body func()) {
	w := p.world
	a := &Actor{process: p, name: name, daemon: daemon, bit: 1 << (p.index%8*8 + p.born%8)}
	a.resume, a.stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if r := recover(); r != nil && r != (unwind{}) {
				w.current = nil
				w.Fail("panic: %v\n%s", r, debug.Stack())
			}
		}()
		a.yield = yield
		body()
		a.done, w.changed = true, true
		p.running--
		w.pick(true)
	})
	p.born, p.running = p.born+1, p.running+1
	w.actors = append(w.actors, a)
}

// Kill ends a process. It is for setups, and for actors of other processes.
func (p *Process) Kill() {
	p.Dead, p.Stopped = true, false
	p.Killed()
}

func (a *Actor) String() string { return fmt.Sprintf("%d.%s", a.process.index+1, a.name) }

func (a *Actor) live() bool { return a != nil && !a.done && !a.process.Dead }

func (a *Actor) runnable() bool {
	return a.live() && !a.process.Stopped && (a.ready == nil || a.alarm != 0 && a.alarm <= a.process.world.now || a.ready())
}

// The following are about the running actor. In a setup or a check there is none, and
// nothing is a step.

// Observe makes v part of the actor's state. Whatever steers an actor or a check, and
// does not come from a cell, must be observed.
func (w *World) Observe(v uint64) {
	if a := w.current; a != nil {
		a.history = Mix(a.history, v)
	}
}

// Step lets the scheduler decide who goes next, before something that is not a cell's
// access. If that changes anything, a fault is tried after it.
func (w *World) Step(changes bool) {
	w.step(true)
	w.changed = w.changed || changes
}

// Pause is a Step at which a switch is free.
func (w *World) Pause() {
	w.pausing = w.current != nil
	w.step(true)
}

func (w *World) step(interruptible bool) {
	a := w.current
	if a == nil {
		if w.unwinding { // a deferred call of an actor that never ended
			panic(unwind{})
		}
		return
	}
	w.Observe(1)
	if w.pick(interruptible); w.current != a && !a.yield(struct{}{}) {
		panic(unwind{})
	}
	if private := a.process.Private; private != nil {
		w.Observe(private())
	}
}

// Block suspends the actor until ready is true or, if it is positive, d has passed.
func (w *World) Block(ready func() bool, d time.Duration) {
	a := w.current
	if a == nil && !w.unwinding && !ready() {
		panic("sim: a setup or a check has to wait")
	}
	if a != nil {
		if a.ready = ready; d > 0 {
			a.alarm = w.now + d
		}
	}
	w.step(true)
}

// Before implements [atom.Scheduler].
func (w *World) Before(addr uintptr, writes bool) {
	a := w.current
	if a == nil {
		w.step(false)
		return
	}
	cell := w.Cell(addr)
	if cell != Ignored {
		w.Observe(uint64(cell))
		if conflict := w.explorer.conflicts(cell, a.bit, writes); conflict || w.changed {
			w.step(conflict)
		}
	}
	w.cell = cell
}

// After implements [atom.Scheduler].
func (w *World) After(before, after uint64) {
	if w.current == nil || w.cell == Ignored {
		return
	}
	if w.Observe(before); before != after && w.cell != Unnumbered {
		w.memory ^= Mix(Mix(0, uint64(w.cell)), before) ^ Mix(Mix(0, uint64(w.cell)), after)
		w.changed = w.changed || w.cell >= FirstShared
	}
}

// Lock implements [atom.Scheduler]. What a mutex guards is fixed by the history of its
// last holder, which the next one therefore observes.
func (w *World) Lock(addr uintptr, held *bool, stamp *uint64) {
	if w.Before(addr, true); *held {
		w.Block(func() bool { return !*held }, 0)
	}
	w.Observe(*stamp)
}

// Unlock implements [atom.Scheduler].
func (w *World) Unlock(stamp *uint64) {
	if w.current != nil {
		*stamp = w.current.history
	}
}
