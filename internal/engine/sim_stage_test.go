//go:build seglock_sim

package engine

import (
	"cmp"
	"fmt"
	"strings"
	"sync"
	"time"
	"unsafe"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/internal/testkit/sim"
	"github.com/seglock/seglock/internal/word"
)

// disk has the table's file, from foreignAt the foreign one, and then ledgers. Each run wipes it.
var disk = unsafe.Slice((*byte)(unsafe.Pointer(new([foreignAt/8 + 64]uint64))), foreignAt+512)

const foreignAt = 48 << 10

// The tables that a scenario can run on. Scripts use the first lock of group g by default.
var simTables = map[string]definition{
	"barging":  {version: version, groups: []Spec{{Name: "g", Locks: 1}}},
	"fair":     {version: version, groups: []Spec{{Name: "g", Locks: 1, Fair: true}}},
	"open":     {version: version, groups: []Spec{{Name: "g", Locks: 1, Outsiders: true}}},
	"side":     {version: version, beside: true, groups: []Spec{{Name: "g", Locks: 1, Outsiders: true}}},
	"embedded": {version: version, beside: true, groups: []Spec{{Name: "g", Locks: 1}}},
	"old":      {version: 1, owners: 3, groups: []Spec{{Name: "g", Locks: 3}, {Name: "o", Locks: 1, Outsiders: true}}},
}

// A stage is one run of a scenario: the file, its processes, and what the checks know.
type stage struct {
	*sim.World
	def       definition
	length    int64
	watcher   *Table // read-only, for the checks
	processes []*process
	users     []*user
	data      []*datum
	tally     map[string]int

	closes    bool          // some script does
	forcing   bool          // likewise
	outsiders bool          // some process is one
	bereaved  bool          // some process has died
	stopped   bool          // or has been stopped
	murky     bool          // a death has left something that may rightly become a suspect
	slept     time.Duration // by all at once
	setBack   time.Duration // how far the wall clock has been
}

// A datum is what one lock or name guards.
type datum struct {
	key   string
	name  string // if it is locked by name
	group string
	index int
	lock  Lock // that it was last held through
	calls int  // how many acquires have begun

	torn uint64 // the update or write hold that a process died with, until it is repaired
	// inDoubt says that a process has died between asking to write it and the end of its
	// unlock, since the last repair. Only that justifies a mark.
	inDoubt, wasInDoubt bool
}

// simNames are names whose bindings have the same tag, so only their text tells them apart.
var simNames = sync.OnceValue(func() (names []string) {
	t := Table{seed: uint64(time.Second)}
	for i := 0; len(names) < 3; i++ {
		if text := fmt.Sprintf("%07d", i); i == 0 || t.name(text).tag() == t.name(names[0]).tag() {
			names = append(names, text)
		}
	}
	return names
})

// datum finds a name (a, b or c), or a group's letter with an optional index.
func (s *stage) datum(key string) *datum {
	for _, d := range s.data {
		if d.key == key {
			return d
		}
	}
	d := &datum{key: key}
	if key[0] <= 'c' {
		d.name = simNames()[key[0]-'a']
	} else if d.group = key[:1]; len(key) > 1 {
		d.index = int(key[1] - '0')
	}
	s.data = append(s.data, d)
	return d
}

func (s *stage) datumOf(part string) *datum {
	_, key, _ := strings.Cut(part, ":")
	return s.datum(cmp.Or(key, "g"))
}

func newStage(w *sim.World, table, cast string, tally map[string]int) *stage {
	s := &stage{World: w, def: simTables[table], tally: tally, closes: strings.Contains(cast, "close"), forcing: strings.Contains(cast, "force")}
	clear(disk)
	s.length = s.def.size()
	s.watcher = proctest.Must(newTable(&process{stage: s}, s.def))
	s.watcher.version.Store(uint32(s.def.version))
	if s.def.version == 1 {
		s.writeFormat1()
	}
	w.Cell, w.State, w.Invariant, w.Asleep, w.Finally = s.cell, s.state, s.invariant, s.asleep, s.finally
	for role := range strings.FieldsSeq(cast) {
		s.add(role)
	}
	for _, p := range s.processes { // only now, or the others would have recovered as they opened
		if strings.HasSuffix(p.Name, ";dead") {
			p.Kill()
		}
	}
	return s
}

func (s *stage) saw(path string) { s.tally[path]++ }

func (s *stage) definition() definition {
	d := s.def
	d.version = int(s.watcher.version.Load())
	return d
}

func (s *stage) newProcess(name string) *process {
	p := &process{Process: s.NewProcess(name), stage: s}
	p.Killed, p.Private = p.killed, p.private
	s.processes = append(s.processes, p)
	return p
}

// add starts a process. See scenario for the notation.
func (s *stage) add(role string) {
	p := s.newProcess(role)
	before, during, prepared := strings.Cut(role, ";")
	if !prepared {
		before, during = "", role
	}
	during, p.Stoppable = strings.CutPrefix(during, "~")
	agent := strings.Contains(role, "agent-")
	foreign := agent || strings.HasPrefix(role, "java-")
	p.Mortal, s.outsiders = agent || !foreign && role != "warden", s.outsiders || foreign
	if !foreign && !strings.HasPrefix(during, "open") {
		p.newUser("open").play()
	}
	if prepared {
		p.kept = p.newUser(before)
		p.kept.play()
	}
	if during == "dead" {
		return
	}
	for script := range strings.SplitSeq(during, "+") {
		for part := range strings.SplitSeq(script, ",") { // so that all runs have the data in one order
			s.datumOf(part)
		}
		p.Go(script, false, p.newUser(script).play)
	}
}

func offset[T, U any](of *T, in *U) uintptr {
	return uintptr(unsafe.Pointer(of)) - uintptr(unsafe.Pointer(in))
}

// cell leaves out the statistics, and the count of calls unless a Close looks at it.
func (s *stage) cell(addr uintptr) int {
	const stats, tableSize = unsafe.Offsetof(counters{}.defined), unsafe.Sizeof(Table{})
	if at := addr - uintptr(unsafe.Pointer(&disk[0])); at < uintptr(len(disk)) {
		if at-offset(&s.watcher.shared.names, &disk[0]) < stats || at-groupsAt-uintptr(len(s.def.groups))*specSize < stats {
			return sim.Ignored
		}
		return sim.FirstShared + int(at/4)
	}
	for i, p := range s.processes {
		if at := addr - uintptr(unsafe.Pointer(p.table)); at == unsafe.Offsetof(p.table.calls) && !s.closes {
			return sim.Ignored
		} else if at < tableSize {
			return 1 + (i*int(tableSize)+int(at))/4
		}
	}
	return sim.Unnumbered
}

func (s *stage) state() uint64 {
	h := sim.Mix(uint64(s.length), uint64(s.slept+s.setBack))
	facts := func(facts ...bool) {
		for _, fact := range facts {
			h = sim.Mix(h, uint64(bit(fact)))
		}
	}
	facts(s.murky, s.stopped)
	for _, p := range s.processes {
		facts(p.Dead, p.sleepsOn != nil, p.unlocks == 1, p.ledger != nil)
		for _, l := range p.files {
			h = sim.Mix(h, uint64(l.Start))
		}
	}
	for _, u := range s.users {
		if !u.gone() {
			h = sim.Mix(sim.Mix(h, u.holds+uint64(len(u.wakeUp))<<32), uint64(u.neglected))
		}
	}
	for _, d := range s.data {
		facts(d.torn == word.Update, d.torn == word.Write, d.inDoubt, d.wasInDoubt)
	}
	v := s.watcher.latest()
	for _, g := range v.names {
		for i := range g.texts {
			h = sim.Mix(h, *(*uint64)(unsafe.Pointer(&g.texts[i])))
		}
	}
	for _, g := range v.pending {
		h = sim.Mix(h, uint64(g.stored[0]))
	}
	return h
}

// killed drops a process's file locks, and notes what it may have left half written.
func (p *process) killed() {
	p.saw("kill")
	p.bereaved, p.murky = true, p.murky || p.has(recovering) || p.has(opening)
	p.files, p.sleepsOn = nil, nil
	for _, u := range p.users {
		u.neglected = 0 // each death has its own 100 ms; a stop extends none
		if u.process == p || u.heir == p {
			u.died()
		}
	}
}

// peek reads a cell without taking a step.
func peek[T uint32 | uint64, C atom.Uint32 | atom.Uint64](c *C) T { return *(*T)(unsafe.Pointer(c)) }

// g returns the lock that scripts use by default, as the checks see it.
func (s *stage) g() Lock { return s.watcher.view.Load().groups[0].At(0) }

// writeFormat1 leaves what the first release would have, had all its processes died.
// Lock g has a variable, a reader and a queued writer. Lock g1 is marked, and g2 has a
// writer. Lock o has a suspect wait, an updater, and two readers, of which one is a JVM.
func (s *stage) writeFormat1() {
	t := s.watcher
	f, g, o := t.format1, t.view.Load().groups[0], t.view.Load().groups[1].At(0)
	t.shared.lastID.Store(3)
	t.shared.slotsUsed.Store(3)
	t.shared.dirty.Store(1)
	t.shared.boot.Store(simOrigin.boot)
	t.shared.file.Store(simOrigin.file.exact)
	f.unused[0][1].Store(5) // a futex
	for i := range f.slots {
		f.slots[i].process.Store(uint64(i + 1))
		f.slots[i].pid.Store(uint64(100 + i))
	}
	hold := func(owner int, l Lock, mode share) {
		f.notes[owner*f.row+int(l.ID())-1].Store(record(0).with(mode, mode))
		l.word().Add(mode.bits())
	}
	hold(0, g.At(0), holdsRead)
	hold(0, g.At(2), holdsWrite)
	hold(0, o, holdsRead)
	hold(1, o, holdsUpdate)
	f.slots[2].want.Store(uint64(wantsWrite) | 1<<24)
	g.lines[0].gate.Store(1)
	g.lines[0].queued.Store(1)
	g.lines[0].variable.Store(7)
	g.lines[1].flags.Store(inconsistent)
	g.counters.timedOut.Store(9)
	o.word().Add(word.Reader + word.Waiter)
	o.line().flags.Store(suspectWait)

	jvm := s.newProcess("jvm").newUser("")
	jvm.datum, jvm.holds = s.datum("o"), word.Reader
	jvm.datum.lock, s.murky = o, true
	for _, d := range []*datum{s.datum("g1"), s.datum("g2")} {
		d.torn, d.inDoubt, d.wasInDoubt = word.Write, true, true
	}
}
