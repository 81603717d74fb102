//go:build seglock_sim

package locktable

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
	"unsafe"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/proctest"
	"github.com/seglock/seglock/internal/sim"
	"github.com/seglock/seglock/internal/word"
)

// A stage is one run of a scenario: a table of one lock in plain memory, the
// processes that use it, and what the checks know of them.
type stage struct {
	*sim.World
	def       definition
	mem       []byte
	word      *word.Word
	line      *line
	processes []*process
	recoverer *process
	tally     *tally
}

// A tally shows that an exploration reached the paths it is about.
type tally struct{ sleeps, deaths, marks, suspects int }

// A process is an actor, and the system as its Table sees it.
type process struct {
	*sim.Actor
	stage  *stage
	script string
	table  *Table
	lock   *Lock

	holds     uint64 // from the return of an acquire to the call of the release
	wants     *word.Op
	sleepsOn  *atom.Uint32
	exited    bool
	announced bool // its death in a write has been repaired
}

func newStage(w *sim.World, g Group, tally *tally) *stage {
	g.Name, g.Locks = "g", 1
	s := &stage{World: w, def: definition{Config: Config{Owners: 5, Groups: []Group{g}}}, tally: tally}
	s.mem = make([]byte, fileSize(s.def.Config))
	m := newMemory(s.mem, s.def.Config)
	s.line, s.word = &m.lines[0], &m.lines[0].word
	base, stats := uintptr(unsafe.Pointer(&s.mem[0])), uintptr(unsafe.Pointer(&m.counters[0]))
	w.Shared = func(addr uintptr) (uint64, bool) {
		return uint64(addr - base), addr-base < uintptr(len(s.mem)) && addr-stats >= cacheLine
	}
	w.Invariant, w.Stalled, w.Finally = s.invariant, s.stalled, s.finally
	return s
}

func (s *stage) newProcess(script string) *process {
	p := &process{stage: s, script: script, Actor: s.Bystander()}
	s.processes = append(s.processes, p)
	if !p.foreign() {
		p.table = newTable(s.mem, s.def)
		p.table.id, p.table.sys = uint64(len(s.processes)), p
	}
	return p
}

func (p *process) foreign() bool { return strings.HasPrefix(p.script, "java-") }

func (p *process) open() { p.lock = proctest.Must(proctest.Must(p.table.NewOwner()).LockAt("g", 0)) }

// add starts a process. One whose script begins with "dead-" has died holding that mode.
func (s *stage) add(script string) {
	p := s.newProcess(script)
	if mode, dead := strings.CutPrefix(script, "dead-"); dead {
		p.open()
		p.acquire(bg, map[string]*word.Op{"read": &word.ReadLock, "update": &word.UpdateLock, "write": &word.WriteLock}[mode])
		p.Dead = true
		return
	}
	if !p.foreign() && script != "visit" {
		p.open()
	}
	p.Actor = s.Go(fmt.Sprintf("%d:%s", len(s.processes), script), func(*sim.Actor) { scripts[script](p) })
	p.Mortal = !p.foreign()
}

func (p *process) now() time.Duration {
	p.Observe(uint64(p.stage.Now()))
	return p.stage.Now()
}

func (p *process) observed(fact bool) bool {
	p.Observe(uint64(bit(fact)))
	return fact
}

func (p *process) alive(id uint64) bool {
	p.Step()
	other := p.stage.processes[id-1]
	return p.observed(!other.Dead && !other.exited)
}

func (p *process) tryRecovering() bool {
	p.Step()
	if r := p.stage.recoverer; r == nil || r.Dead {
		p.stage.recoverer = p
	}
	return p.observed(p.stage.recoverer == p)
}

func (p *process) doneRecovering() {
	p.Step()
	p.stage.recoverer = nil
}

func (p *process) contend(c *claim) (bool, error) {
	if ok, err := c.Try(); ok || err != nil {
		return ok, err
	}
	return false, c.Register()
}

func (p *process) linger(*atom.Uint32) bool { return false }

func (p *process) sleep(bell *atom.Uint32, v uint32, d, _ time.Duration) {
	if bell.Load() == v {
		p.stage.tally.sleeps++
		p.sleepsOn = bell
		p.Block(func() bool { return p.sleepsOn == nil }, d)
		p.sleepsOn = nil
	}
}

func (p *process) wake(bell *atom.Uint32) {
	p.Step()
	for _, other := range p.stage.processes {
		if other.sleepsOn == bell {
			other.sleepsOn = nil
		}
	}
}

// acquire calls the real lock, and checks what may be checked on its return.
func (p *process) acquire(ctx context.Context, op *word.Op) bool {
	s := p.stage
	earlier := map[*process]uint64{}
	for _, other := range s.processes {
		if other.wants != nil && op != &word.Upgrade && (op != &word.ReadLock || other.wants != op) && other.sleepsOn != nil {
			earlier[other] = peek(&other.lock.owner.slot.want)
		}
		p.Observe(earlier[other])
	}
	p.wants = op
	err := p.lock.lock(ctx, op, shareOf(op.Grant))
	p.wants = nil
	if !p.succeeded(err) {
		return false
	}
	for other, place := range earlier {
		waiting := place == peek(&other.lock.owner.slot.want) && note(peek(other.lock.note)).after() < kindShare(place)
		if s.def.Groups[0].Order == Fair && !other.Dead && waiting {
			s.Fail("order: %s passed %s in a fair queue", p.script, other.script)
		}
	}
	p.enter(op.Grant)
	return true
}

func kindShare(place uint64) share { return min(share(want(place).kind()), holdsWrite) }

// peek reads a cell without taking a step.
func peek(c *atom.Uint64) uint64 { return *(*uint64)(unsafe.Pointer(c)) }

// succeeded fails the run on any error that no death or context accounts for.
func (p *process) succeeded(err error) bool {
	switch {
	case errors.Is(err, ErrInconsistent) && p.stage.anyDead(true):
		p.stage.tally.marks++
	case err != nil && !errors.Is(err, context.Canceled):
		p.stage.Fail("%s: %v", p.script, err)
	}
	return err == nil
}

// enter is a critical section.
func (p *process) enter(hold uint64) {
	for _, other := range p.stage.processes {
		switch {
		case other == p || other.holds == 0 || other.holds+hold <= word.Update+word.Reader:
		case !other.Dead:
			p.stage.Fail("exclusion: %s got in beside %s", p.script, other.script)
		case other.holds != word.Reader && !other.announced && !p.repairing():
			p.stage.Fail("unannounced: %s got in after %s died writing", p.script, other.script)
		}
	}
	p.holds = hold
	p.Step()
}

func (p *process) repairing() bool { return p.script == "repair" }

func (p *process) release(call func() error, left uint64) {
	p.holds = left
	p.succeeded(call())
}

// anyDead reports whether a process has died or, if writing, one that may have had more than a read lock.
func (s *stage) anyDead(writing bool) bool {
	for _, p := range s.processes {
		if p.Dead && (!writing || !strings.HasSuffix(p.script, "read")) {
			return true
		}
	}
	return false
}

func (s *stage) invariant() {
	state, held := s.word.Load(), uint64(0)
	for _, p := range s.processes {
		if !p.Dead {
			held += p.holds
		}
	}
	// Spelled out from the specification, so as not to rest on the code under test.
	if count := uint32(state); count > 0x80000000 || state>>32 > uint64(len(s.processes)) {
		s.Fail("illegal word %#x", state)
	}
	// A lone holder may be changing mode, with the word ahead of or behind its count.
	lone := state&word.Write != 0 && (held == word.Reader || held == word.Update)
	if !lone && (state&word.Readers < held&word.Readers || held&^word.Readers&^state != 0) {
		s.Fail("lost hold: the word is %#x while the living hold %#x", state, held)
	}
}

// stalled is called when only a timer can get things going again.
func (s *stage) stalled(total time.Duration) {
	foreign := false
	for _, p := range s.processes {
		foreign = foreign || p.foreign()
	}
	switch {
	case !foreign && !s.anyDead(false):
		s.Fail("lost wake-up")
	case total > 100*time.Millisecond && !s.def.Groups[0].Outsiders:
		s.Fail("hang: the survivors have slept for %v", total)
	}
}

// stuck reports whether the word has something that is rightly left to an operator.
func (s *stage) stuck() bool {
	return *(*uint32)(unsafe.Pointer(&s.line.flags))&suspects != 0
}

// finally has a newcomer recover, and looks for anything left behind.
func (s *stage) finally() {
	certain := true
	for _, p := range s.processes {
		certain = certain && (!p.Dead || p.holds == word.Reader && p.script != "downgrade")
		s.tally.deaths += int(bit(p.Dead))
	}
	last := s.newProcess("repair")
	if _, done := last.table.recover(); !done {
		s.Fail("leak: the last recovery did not finish")
	}
	for i := range last.table.slots {
		slot := &last.table.slots[i]
		if id := slot.process.Load(); slot.want.Load() != 0 || !last.table.holdsNothing(i) || id != 0 && s.processes[id-1].Dead {
			s.Fail("leak: slot %d", i)
		}
	}
	state, flags := s.word.Load(), s.line.flags.Load()
	if state != 0 {
		s.tally.suspects++
		if !s.def.Groups[0].Outsiders || certain || possible(state)&^flags != 0 {
			s.Fail("leak: the word is %#x, with flags %#b", state, flags)
		}
		return
	}
	last.open()
	ok, err := last.lock.TryWriteLock()
	if last.script = "write"; last.succeeded(err) {
		if last.enter(word.Write); !ok {
			s.Fail("leak: the free lock cannot be taken, with flags %#b", flags)
		}
	}
}
