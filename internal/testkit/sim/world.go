//go:build seglock_sim

package sim

import (
	"fmt"
	"strings"
	"time"

	"github.com/seglock/seglock/internal/atom"
)

const (
	epoch = time.Second
	// No scenario comes near this many steps unless it is in a livelock.
	maxSteps = 100_000
	// A stopped process goes on after this long at the latest.
	longestStop = time.Second
)

// The numbers of cells. Those from 1 up to FirstShared belong to one process each.
const (
	Ignored     = -1 // nothing depends on it
	Unnumbered  = 0  // it has no fixed address, and changes only under a mutex
	FirstShared = 1 << 12
)

// A World is one run. Its checks may access memory freely, and report through Fail.
type World struct {
	// Cell numbers the cell at an address, the same in every run.
	Cell func(addr uintptr) int
	// State is a hash of what processes share outside cells.
	State func() uint64
	// Invariant is called after every step that has changed something.
	Invariant func()
	// Asleep is called when all sleep, and only a timer that is d away can end that.
	Asleep func(d time.Duration)
	// Finally is called when all have ended or died.
	Finally func()

	explorer  *Explorer
	left      Bound
	processes []*Process
	actors    []*Actor
	current   *Actor
	cell      int    // that is being accessed
	changed   bool   // by the last step
	pausing   bool   // at this step
	memory    uint64 // a hash of it
	now       time.Duration
	steps     int
	log       []stretch
	options   []option
	err       error

	over, unwinding bool
}

// An event is something that the scheduler can make happen.
type event int

const (
	run  event = iota // an actor takes a step
	ring              // the first timer goes off
	kill
	stop
	resume
)

type option struct {
	event event
	actor *Actor // or, for a fault, one of the process
	costs bool
}

// A stretch is an option that was taken n times in a row.
type stretch struct {
	event event
	actor *Actor
	n     int
}

// Fail ends the exploration.
func (w *World) Fail(format string, args ...any) {
	if !w.over {
		w.err, w.over = fmt.Errorf(format, args...), true
	}
}

// Now returns the time, which passes only when a timer goes off.
func (w *World) Now() time.Duration {
	w.Observe(uint64(w.now))
	return w.now
}

func (w *World) run() error {
	atom.Hook = w
	for w.pick(true); w.current != nil; {
		w.current.resume()
	}
	if atom.Hook = nil; !w.over {
		w.Finally()
	}
	w.over, w.unwinding, atom.Hook = true, true, w
	for _, a := range w.actors {
		a.stop()
	}
	atom.Hook = nil
	return w.err
}

// pick sets current to the actor that takes the next step, or to nil at the end.
func (w *World) pick(interruptible bool) {
	last := w.current
	if w.current = nil; w.changed {
		w.Invariant()
	}
	if w.steps++; w.steps > maxSteps {
		w.Fail("livelock")
	}
	for !w.over && w.current == nil {
		alarm := w.list(last, interruptible)
		if len(w.options) == 0 {
			return
		}
		i := w.explorer.choose(w, last)
		if i < 0 {
			w.over = true
			return
		}
		w.take(w.options[i], alarm)
		w.changed = false
	}
	w.pausing = false
}

func (w *World) take(o option, alarm time.Duration) {
	if o.costs {
		w.left.Preemptions--
	}
	if n := len(w.log) - 1; n >= 0 && w.log[n].event == o.event && w.log[n].actor == o.actor {
		w.log[n].n++
	} else {
		w.log = append(w.log, stretch{o.event, o.actor, 1})
	}
	switch a, p := o.actor, o.actor.process; o.event {
	case kill:
		w.left.Kills--
		p.Kill()
	case stop:
		w.left.Stops--
		p.Stopped, p.until = true, w.now+longestStop
	case resume:
		p.Stopped = false
	case ring:
		if !o.costs {
			w.Asleep(max(alarm-w.now, 0))
		}
		if w.now = max(w.now, alarm); p.Stopped {
			p.Stopped = false
			return
		}
		fallthrough
	case run:
		if !w.over {
			a.ready, a.alarm, w.current = nil, 0, a
		}
	}
}

// list finds the options, and returns when the first timer is due.
func (w *World) list(last *Actor, interruptible bool) (alarm time.Duration) {
	w.options = w.options[:0]
	busy := last.runnable()
	if busy {
		w.options = append(w.options, option{run, last, false})
	}
	if last.live() && (w.changed || !busy) {
		w.listFaults(last, false)
	}
	costs := busy && !w.pausing
	if costs && (!interruptible || w.left.Preemptions == 0) {
		return 0
	}
	var first *Actor
	var listed uint64
	awake, waiting, wanted := busy, false, false
	for _, a := range w.actors {
		if !a.live() {
			continue
		}
		p, due := a.process, a.alarm
		if wanted = wanted || !a.daemon; p.Stopped {
			due = p.until
		}
		if listed&(1<<p.index) == 0 && (!last.live() || p != last.process) {
			listed |= 1 << p.index
			if !busy || w.left.Preemptions > 0 {
				w.listFaults(a, busy)
			}
		}
		switch {
		case a == last && busy:
		case a.runnable():
			w.options, awake = append(w.options, option{run, a, costs}), true
		case due != 0 && (first == nil || due < alarm):
			first, alarm = a, due
		default:
			waiting = true
		}
	}
	switch {
	case first != nil && (!awake || w.left.Preemptions > 0):
		w.options = append(w.options, option{ring, first, awake})
	case !awake && waiting:
		w.Fail("deadlock")
	}
	for i := 0; !wanted && i < len(w.options); i++ {
		if w.options[i].event < kill {
			w.options = w.options[i : i+1]
		}
	}
	return alarm
}

func (w *World) listFaults(a *Actor, costs bool) {
	p := a.process
	if p.Mortal && w.left.Kills > 0 {
		w.options = append(w.options, option{kill, a, costs})
	}
	if p.Stopped && costs {
		w.options = append(w.options, option{resume, a, true})
	} else if p.Stoppable && !p.Stopped && w.left.Stops > 0 {
		w.options = append(w.options, option{stop, a, costs})
	}
}

func (w *World) state(last *Actor) uint64 {
	h := Mix(Mix(w.memory, w.State()), uint64(w.now))
	h = Mix(h, uint64(w.left.Kills<<8|w.left.Stops))
	for _, a := range w.actors {
		p := a.process
		if p.Dead || p.running == 0 { // then all that matters of it is shared
			continue
		}
		h = Mix(Mix(Mix(h, a.bit), a.history), uint64(a.alarm+p.until))
		for _, fact := range [...]bool{a == last, a.done, p.Stopped, a.runnable()} {
			if h <<= 1; fact {
				h++
			}
		}
	}
	return h
}

func (w *World) schedule() string {
	var text strings.Builder
	for _, s := range w.log[:min(len(w.log), 200)] {
		if s.event == run {
			fmt.Fprintf(&text, " %v×%d", s.actor, s.n)
		} else {
			fmt.Fprintf(&text, " (%s %v)", [...]string{ring: "timer of", kill: "kill", stop: "stop", resume: "resume"}[s.event], s.actor)
		}
	}
	return text.String()
}
