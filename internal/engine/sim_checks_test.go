//go:build seglock_sim

package engine

import (
	"errors"
	"slices"
	"time"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

// What must hold after each step, whenever all sleep, and at the end. Each failure begins
// with its reason, by which a mutant is matched. The checks on a call's return are with user.

// compatible reports whether two holds can be had at once.
func compatible(a, b uint64) bool { return a == 0 || b == 0 || a+b < word.Write }

func (s *stage) invariant() {
	v, err := s.watcher.refresh()
	if err != nil {
		s.Fail("damage: %v", err)
	}
	names := make([]string, 0, 8)
	for l := range v.locks {
		// Spelled out from the specification, so as not to rest on the code under test.
		if state := l.word().Load(); uint32(state) > 0x80000000 || state>>32 > uint64(len(s.users)) {
			s.Fail("illegal word %#x", state)
		}
		if !l.group.named() {
			continue
		}
		if l.line().flags.Load()&barred != 0 && !s.bereaved {
			s.saw("evade")
		}
		if b := binding(l.bindingCell().Load()); b != 0 && b&tentative == 0 {
			i := slices.IndexFunc(simNames(), func(name string) bool { return name == string(l.text(b)) })
			if i < 0 || slices.Contains(names, simNames()[i]) {
				s.Fail("bound twice, or to nonsense: %v", l)
				return
			}
			names = append(names, simNames()[i])
		}
	}
	for _, d := range s.data {
		s.checkHolds(d)
	}
}

func (s *stage) checkHolds(d *datum) {
	var held uint64
	for _, u := range s.users {
		if u.datum == d && !u.gone() {
			held += u.holds
		}
	}
	if held == 0 {
		return
	}
	// A lone holder may be changing mode, with the word ahead of what it is known to have.
	state := d.lock.word().Load()
	lone := state&word.Write != 0 && (held == word.Reader || held == word.Update)
	if state&word.Update != 0 && held&word.Update == 0 {
		state++
	}
	if !lone && (state&word.Readers < held&word.Readers || held&^word.Readers&^state != 0) {
		s.Fail("lost hold: the word of %s is %#x while the living hold %#x", d.key, state, held)
	}
	if d.name != "" && (d.lock.Name() != d.name || !d.lock.stillBound()) {
		s.Fail("moved name: %s is held, and its lock is bound to another", d.key)
	}
}

// How long a waiter may sleep although its turn has come.
const (
	afterDeath = 100 * time.Millisecond // as promised; also behind outsiders, who wake nobody
	afterStop  = stalledAfter + lookInterval + beat
)

// asleep looks for waiters that have no reason to be.
func (s *stage) asleep(d time.Duration) {
	s.slept += d
	s.watcher.latest().eachPlace(func(_ *atom.Uint64, p place, _ uint32) {
		if p&insists != 0 {
			s.saw("insist")
		}
		if p&stalled != 0 {
			s.saw("stall")
		}
	})
	excused := false
	for _, p := range s.processes {
		s.stopped = s.stopped || p.Stopped
		excused = excused || p.Stopped && p.inTheWay()
	}
	for _, u := range s.users {
		if excused || u.Stopped {
			u.since += d
		}
		if !u.parked || u.Dead || u.Stopped || excused || u.hasToWait() {
			u.neglected = 0
			continue
		}
		switch u.neglected += d; {
		case s.stopped && (u.datum.name != "" || s.g().State()&word.Holds == 0): // or else a dead holder is in its way
			if u.neglected > afterStop {
				s.Fail("hang: %s has slept for %v behind a stopped process", u.script, u.neglected)
			}
		case !s.bereaved && !s.outsiders:
			s.Fail("lost wake-up: %s sleeps although it could go on", u.script)
		case u.neglected > afterDeath:
			s.Fail("hang: %s has slept for %v", u.script, u.neglected)
		}
	}
	if !s.bereaved && !slices.ContainsFunc(s.processes, func(p *process) bool { return p.Stopped }) {
		s.checkHints()
	}
}

// checkHints compares the line's hints with its queue, while nobody is changing either.
func (s *stage) checkHints() {
	l := s.g()
	s.watcher.latest().eachPlace(func(_ *atom.Uint64, p place, _ uint32) {
		if p&lockMask != l.lockBits() {
			return
		}
		if l.line().queued.Load() == 0 || p&(insists|stalled) == insists && l.line().gate.Load() == 0 {
			s.Fail("low hint: place %#x is not respected", uint64(p))
		}
	})
}

// inTheWay reports whether a stopped process has, or may have, something that nobody may
// take from it: a share of a word, a recovery, or its turn in a fair queue.
func (p *process) inTheWay() bool {
	for e := range p.watcher.records(p.watcher.latest()) {
		if l, _ := p.watcher.latest().lock(e.id()); l.group.named() && e.note()&forName != 0 && !p.wantsName(l) {
			continue
		}
		if e.process == p.table.id && (e.record&sharesMask != 0 || p.g().group.Fair) {
			return true
		}
	}
	return p.has(recovering)
}

// wantsName reports whether one of p's goroutines has asked for the name that l has now.
func (p *process) wantsName(l Lock) bool {
	return p.anyUser(func(u *user) bool { return u.process == p && u.engaged != 0 && u.datum.name == l.Name() })
}

// hasToWait reports whether a hold is in u's way, or in that of a writer whom u may be
// behind. So an updater's wait excuses no reader's.
func (u *user) hasToWait() bool {
	if u.blocked() {
		return true
	}
	return u.wants != 0 && slices.ContainsFunc(u.users, func(other *user) bool {
		return other.datum == u.datum && other.wants == word.Write && !other.Dead && other.blocked()
	})
}

func (u *user) blocked() bool {
	return slices.ContainsFunc(u.users, func(other *user) bool {
		// A child may have inherited a hold that its parent had not quite taken or given up.
		has := other.holds
		if l := u.g(); other.Dead && other.engaged != 0 {
			if has = l.State() & word.Holds; l.line().flags.Load()&barred != 0 { // a census has to wait for that step
				has = word.Write
			}
		}
		return other != u && other.datum == u.datum && !other.gone() && !compatible(has, u.waitsFor)
	})
}

// finally has a newcomer open the table, and looks for anything left behind.
func (s *stage) finally() {
	for _, p := range s.processes {
		if !p.Dead && p.closing && (!p.table.left.Load() || len(p.files) > 0) {
			s.Fail("not left: %s has closed its table and holds nothing", p.Name)
		}
		if !p.Dead && p.kept != nil && p.kept.hold.Taken() && p.unlocks != 1 {
			s.Fail("double unlock: %d calls released one hold", p.unlocks)
		}
	}
	v := s.watcher.latest()
	for kind, n := range []int{blockExtent: 1, placeExtent: 1, nameExtent: 1, groupExtent: 0} {
		if v.extents[kind] > n {
			s.saw([]string{"", "more-blocks", "more-places", "more-names", "more-groups"}[kind])
		}
	}
	u := s.newProcess("newcomer").newUser("the newcomer")
	if !u.succeeded(u.open()) {
		return
	}
	if done, err := u.table.exclusively(u.table.undoDead); !done {
		s.Fail("leak: the last recovery did not finish: %v", err)
		return
	}
	s.invariant()
	u.checkHealed()
	s.checkLeaks(u.table)
	if s.def.version == 1 {
		s.checkMigrated(u.table)
	}
	for _, d := range s.data {
		u.probe(d)
	}
}

func (s *stage) checkLeaks(t *Table) {
	v := t.latest()
	v.eachPlace(func(_ *atom.Uint64, p place, _ uint32) { s.Fail("leak: place %#x", uint64(p)) })
	for number, b := range v.blocks {
		owner := b.owner.Load()
		if owner != 0 && !slices.ContainsFunc(s.processes, func(p *process) bool { return p.has(byteOf(lives, owner)) }) {
			s.Fail("leak: block %d", number)
		}
		for i := range b.cells {
			if r := record(b.cells[i].record.Load()); !r.free() || b.cells[i].wait.Load() != 0 {
				s.Fail("leak: record %#x", uint64(r))
			}
		}
	}
	for l := range v.locks {
		state, flags := l.word().Load(), l.line().flags.Load()
		if state != 0 {
			s.saw("suspect")
		}
		switch explained := l.group.Outsiders && s.murky && possible(state)&^orphaned&^flags == 0; {
		case flags&barred != 0:
			s.Fail("leak: %v is still barred", l)
		case state != 0 && !explained && l.group.Name != "o": // which has a JVM's hold
			s.Fail("leak: the word of %v is %#x, with flags %#b", l, state, flags)
		case flags&orphaned != 0 && state&(word.Update|word.Write) == 0:
			s.Fail("stale proof: %v is orphaned, and its word is %#x", l, state)
		case l.group.named() && flags&inconsistent != 0 &&
			!slices.ContainsFunc(s.data, func(d *datum) bool { return d.inDoubt && d.name == l.Name() }):
			s.Fail("false mark: on %v", l)
		}
	}
	if len(v.groups) != len(v.byName) {
		s.Fail("damage: a group is defined twice")
	}
}

// probe checks that a lock is free, and marked if it must be and only if it may be.
func (u *user) probe(d *datum) {
	if u.datum = d; d.name == "" {
		l, err := u.table.Find(d.group, d.index)
		switch {
		case errors.Is(err, ErrNoGroup) && d.calls == 0:
			return
		case !u.succeeded(err):
			return
		case l.State() != 0:
			// A side table trusts the dead only if someone else has had it open all along.
			if d.torn != 0 && (!u.table.beside || u.conflicts(inUse, mapped.Exclusive)) && !l.Orphaned() && !l.Marked() && !u.forcing {
				u.Fail("lost proof: the writer of %s is dead, and cannot be taken over", d.key)
			}
			return
		}
	}
	switch h, err := u.request(Request{Mode: rwulock.Write, Try: true}, 0); {
	case errors.Is(err, ErrInconsistent) && !d.inDoubt:
		u.Fail("false mark: on %s", d.key)
	case !u.succeeded(err):
	case !h.Taken():
		u.Fail("leak: %s is free and cannot be taken", d.key)
	default:
		u.hold = h
		u.enter(word.Write)
		u.unlock()
	}
}

// checkMigrated looks for what writeFormat1 left. Its marks are probed like any others.
func (s *stage) checkMigrated(t *Table) {
	g, o := t.latest().groups[0], t.latest().groups[1].At(0)
	state, flags := o.State(), o.line().flags.Load()
	// The dead reader is undone, unless a death in the middle of that has left a doubt.
	if flags&suspectRead != 0 && state == word.Waiter+word.Update+2*word.Reader {
		state--
	}
	switch {
	case t.version.Load() != version || g.At(0).Variable() != 7 || g.counters.timedOut.Load() != 9:
		s.Fail("migration: the version, a variable or a counter is wrong")
	case state != word.Waiter+word.Update+word.Reader || ^flags&(suspectUpdate|suspectWait) != 0:
		s.Fail("migration: the open word is %#x, with flags %#b", state, flags)
	}
}
