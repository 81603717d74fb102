package locktable

import (
	"fmt"
	"slices"
	"time"

	"github.com/seglock/seglock/rwulock"
)

// Stats are a group's counters, over all processes, since the file was created.
// An acquire that does not have to wait touches none of them.
type Stats struct {
	Contended uint64        `json:"contended"` // waits that have ended, in any way
	Slept     uint64        `json:"slept"`     // waits that went to sleep
	TimedOut  uint64        `json:"timed_out"` // waits ended by a limit or a context
	Waited    time.Duration `json:"waited_ns"` // the time of all that have ended
	Recovered uint64        `json:"recovered"` // times a lock was cleared of the dead
}

// Stats returns the counters by group name.
func (t *Table) Stats() map[string]Stats {
	defer t.gate.KeepAlive()
	stats := map[string]Stats{}
	for _, g := range t.groups {
		c := g.counters
		stats[g.Name] = Stats{c.contended.Load(), c.slept.Load(), c.timedOut.Load(), time.Duration(c.waited.Load()), c.recovered.Load()}
	}
	return stats
}

// Status describes one lock.
type Status struct {
	Group        string
	Index        int
	State        rwulock.State
	Inconsistent bool    // see ErrInconsistent
	Holders      []Party // not outsiders, of whom only State tells
	Waiters      []Party // in the order of their turns
	// Suspects are what dead processes may have left in a word shared with
	// outsiders, and recovery does not undo. See [Table.Force]. There is at most
	// one for each mode, and one with no mode for a registered wait.
	Suspects []Party
}

// A Party is an owner that holds a lock or waits for it.
type Party struct {
	// PID is the process's id in its own PID namespace.
	PID int
	// Mode is what it holds or wants. It is zero for a wait that will end without a
	// hold, and Write for an upgrade.
	Mode rwulock.Mode
	// Dead means that its process has died. The next recovery will undo this hold or
	// wait, unless the Party is a suspect.
	Dead bool
}

// Status lists the locks that are held, waited for, marked or under suspicion. It
// changes nothing and stops nobody, so on a busy table its parts may be from
// slightly different moments.
func (t *Table) Status() ([]Status, error) {
	t.gate.Enter()
	defer t.gate.Leave()
	if t.gate.Closed() {
		return nil, fmt.Errorf("status: %w", t.whyClosed())
	}
	v := view{Table: t, locks: map[int]*Status{}, trusted: true}
	// The next to open the table may have more to do than a recovery.
	if t.id == 0 && !t.watched() {
		moved := t.moved()
		v.torn = moved && t.torn()
		v.trusted = !moved && !t.def.beside
	}
	v.addOwners(t.deadSlots())
	var all []Status
	for i := range t.lines {
		s := t.site(i)
		flags, state := s.line.flags.Load(), s.word.Load()
		if v.torn && !t.def.beside {
			flags |= inconsistent
		}
		v.addSuspects(i, flags&possible(state), int(s.line.deadPID.Load()))
		if state != 0 || flags&inconsistent != 0 || v.locks[i] != nil {
			status := v.at(i)
			status.Group, status.Index = s.group.Name, i-s.group.first
			status.State, status.Inconsistent = rwulock.State(state), flags&inconsistent != 0
			all = append(all, *status)
		}
	}
	return all, nil
}

type view struct {
	*Table
	locks         map[int]*Status
	torn, trusted bool
}

func (v *view) at(lock int) *Status {
	if v.locks[lock] == nil {
		v.locks[lock] = new(Status)
	}
	return v.locks[lock]
}

func (v *view) addOwners(dead []int) {
	type waiting struct {
		Party
		wants want
	}
	var queued []waiting
	slots := v.used()
	for i := range slots {
		if slots[i].process.Load() == 0 {
			continue
		}
		p := Party{PID: int(slots[i].pid.Load()), Dead: slices.Contains(dead, i)}
		w := want(slots[i].want.Load())
		for lock := range v.lines {
			n := note(v.note(i, lock).Load())
			if n.empty() {
				continue
			}
			s := n.before()
			if site := v.site(lock); p.Dead && site.group.Outsiders {
				if s = 0; v.trusted {
					s = n.provable()
				}
				v.addSuspects(lock, n.suspicion(s)&possible(site.word.Load()), p.PID)
			} else if p.Dead {
				s = max(s&holdMask, n.after()&holdMask) | s&registered
			}
			if s&holdMask != 0 {
				v.at(lock).Holders = append(v.at(lock).Holders, Party{p.PID, rwulock.Mode(s & holdMask), p.Dead})
			}
			if s&registered != 0 && w.kind() == 0 { // it spins, and is not in the queue yet
				w = wantsWrite | want(lock)<<lockShift | want(v.lines[lock].tickets.Load()+1)<<ticketShift
			}
		}
		if w.kind() != 0 && w.lock() < len(v.lines) {
			if !w.watches() {
				p.Mode = rwulock.Mode(min(w.kind(), wantsWrite))
			}
			queued = append(queued, waiting{p, w})
		}
	}
	slices.SortStableFunc(queued, func(a, b waiting) int { return int(bit(b.wants.before(a.wants))) - int(bit(a.wants.before(b.wants))) })
	for _, w := range queued {
		status := v.at(w.wants.lock())
		status.Waiters = append(status.Waiters, w.Party)
	}
}

func (v *view) addSuspects(lock int, flags uint32, pid int) {
	for i, mode := range []rwulock.Mode{rwulock.Read, rwulock.Update, rwulock.Write, 0} {
		if flags&(suspectRead<<i) != 0 && !slices.ContainsFunc(v.at(lock).Suspects, func(p Party) bool { return p.Mode == mode }) {
			v.at(lock).Suspects = append(v.at(lock).Suspects, Party{pid, mode, true})
		}
	}
}
