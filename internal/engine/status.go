package engine

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

// Looking inside. Package locktable documents these types.

// Stats are a group's counters.
type Stats struct {
	Contended, Slept, TimedOut uint64
	Waited                     time.Duration
	Recovered                  uint64
}

// Stats returns the counters by group name. Those of all names are under "".
func (t *Table) Stats() map[string]Stats {
	t.enter()
	defer t.exit()
	v, stats := t.latest(), map[string]Stats{}
	for _, g := range slices.Concat(v.groups, v.names) {
		c, s := g.counters, stats[g.Name]
		if g.named() { // all its extents have the same counters
			s = Stats{}
		}
		stats[g.Name] = Stats{
			s.Contended + c.contended.Load(), s.Slept + c.slept.Load(), s.TimedOut + c.timedOut.Load(),
			s.Waited + time.Duration(c.waited.Load()), s.Recovered + c.recovered.Load(),
		}
	}
	return stats
}

// Status describes one lock.
type Status struct {
	Group, Name                string
	Index                      int
	State                      uint64
	Inconsistent               bool
	Outsiders                  bool
	Orphaned                   bool // as in Census, once the table has recovered
	Holders, Waiters, Suspects []Party
}

// A Party is a hold or a wait.
type Party struct {
	PID  int
	Mode rwulock.Mode
	Dead bool
}

// Status lists the locks that are held, waited for, marked or under suspicion.
func (t *Table) Status() (all []Status, err error) {
	t.enter()
	defer t.exit()
	if t.closed.Load() {
		return nil, t.Refusal()
	}
	v, err := t.refresh()
	if err != nil {
		return nil, err
	}
	// The next to open the table may have more to do than a recovery.
	torn, trusted := false, true
	if t.id == 0 && !t.watched() {
		moved := t.moved(t.sys.origin())
		torn, trusted = moved && t.torn(v), !moved && !t.beside
	}
	records, fates := map[uint32][]found{}, t.fates()
	for e := range t.records(v) {
		records[e.id()] = append(records[e.id()], e)
	}
	for l := range v.locks {
		flags, state := l.line().flags.Load(), l.word().Load()
		marked := flags&inconsistent != 0 || torn && l.group.hasMarks() && !l.group.named()
		if state == 0 && !marked && (len(records) == 0 || records[l.ID()] == nil) {
			continue
		}
		s := Status{Group: l.group.Name, Index: l.Index(), State: state, Inconsistent: marked, Outsiders: l.group.Outsiders, Orphaned: trusted && flags&possible(state)&orphaned != 0}
		if l.group.named() {
			s.Index, s.Name = int(l.ID()), l.Name()
		}
		s.addParties(l, records[l.ID()], fates, trusted)
		s.addSuspects(flags, int(l.line().deadPID.Load()))
		if (state != 0 || marked || len(s.Holders)+len(s.Waiters) > 0) && (s.Group+s.Name != "" || !word.Valid(state)) {
			all = append(all, s)
		}
	}
	// The groups' locks come first, in their order.
	named := slices.DeleteFunc(slices.Clone(all), func(s Status) bool { return s.Name == "" })
	slices.SortFunc(named, func(a, b Status) int { return strings.Compare(a.Name, b.Name) })
	all = append(slices.DeleteFunc(all, func(s Status) bool { return s.Name != "" }), named...)
	return all, nil
}

func (s *Status) addParties(l Lock, records []found, fates fates, trusted bool) {
	type waiting struct {
		Party
		place place
	}
	var queue []waiting
	for _, e := range records {
		p := Party{PID: e.pid, Dead: fates.of(e.process).gone(e.record)}
		has := e.before()
		if p.Dead && l.group.Outsiders {
			if has = 0; trusted {
				has, s.Orphaned = e.provable(), s.Orphaned || e.wrote()
			}
			s.addSuspects(e.suspicion(has), p.PID)
		} else if p.Dead {
			has = max(has&holdMask, e.after()&holdMask)
		}
		if p.Mode = rwulock.Mode(has & holdMask); p.Mode != 0 {
			s.Holders = append(s.Holders, p)
		}
		at := place(e.wait.Load())
		if at == 0 && has&registered != 0 { // format 1 registered before it queued
			at = place(wantsWrite)
		}
		if p.Mode, p.Dead = 0, fates.of(e.process) != alive; at != 0 {
			if !at.kind().watches() {
				p.Mode = rwulock.Mode(min(at.kind(), wantsWrite))
			}
			queue = append(queue, waiting{p, at})
		}
	}
	last := l.line().tickets.Load()
	slices.SortStableFunc(queue, func(a, b waiting) int { return cmp.Compare(b.place.seniority(last), a.place.seniority(last)) })
	for _, w := range queue {
		s.Waiters = append(s.Waiters, w.Party)
	}
}

func (s *Status) addSuspects(flags uint32, pid int) {
	for i, mode := range []rwulock.Mode{rwulock.Read, rwulock.Update, rwulock.Write, 0} {
		if flags&possible(s.State)&(suspectRead<<i) != 0 && !slices.ContainsFunc(s.Suspects, func(p Party) bool { return p.Mode == mode }) {
			s.Suspects = append(s.Suspects, Party{pid, mode, true})
		}
	}
}

// A holderCache lets a crowd whose waits end together share one scan of the records.
type holderCache struct {
	mu    atom.Mutex
	at    time.Duration
	holds map[uint32][]found
}

// holders returns the records of those who hold w's lock.
func (w *waiter) holders() []found {
	t := w.group.table
	if e, ok := w.hinted(t.latest()); ok && e.held() && e.before().bits() == w.State()&word.Holds {
		return []found{e}
	}
	c := &t.holders
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.holds == nil || c.at <= w.began || t.sys.now()-c.at > checkInterval {
		c.holds, c.at = map[uint32][]found{}, t.sys.now()
	}
	holds, known := c.holds[w.ID()]
	if !known {
		rest := w.State() & word.Holds
		for e := range w.records(t.latest()) {
			if e.held() {
				holds, rest = append(holds, e), word.Minus(rest, e.before().bits())
			}
			if rest == 0 {
				break
			}
		}
		c.holds[w.ID()] = holds
	}
	return holds
}

func (w *waiter) inTheWay() (pids []int) {
	for _, e := range w.holders() {
		if e.before().bits()&w.blockers() != 0 && !slices.Contains(pids, e.pid) {
			pids = append(pids, e.pid)
		}
	}
	return pids
}

// heldBy is an addition to the error of a wait that has run out.
func heldBy(pids []int) string {
	switch len(pids) {
	case 0:
		return ""
	case 1:
		return fmt.Sprint(", held by process ", pids[0])
	default:
		return ", held by processes " + strings.ReplaceAll(strings.Trim(fmt.Sprint(pids), "[]"), " ", ", ")
	}
}
