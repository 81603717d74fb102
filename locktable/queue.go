package locktable

import (
	"github.com/seglock/seglock/internal/word"
)

// There is no list of waiters, because a process that died while it changed one
// would leave it broken. Each waiter publishes one word in its own slot, and the
// queue is whatever a scan of the slots finds.

// A want is a place in a queue: the kind in bits 0 to 2, whether the waiter
// insists in bit 3, the lock in bits 4 to 23, and a ticket in the rest.
type want uint64

const (
	wantsRead want = iota + 1
	wantsUpdate
	wantsWrite
	wantsUpgrade
	// Watchers want no hold, so they have no turn and are in nobody's way.
	watchesVariable
	watchesRelease
	sawRelease

	kindMask want = 7
	// Nobody may pass a waiter that insists. In fair order all do.
	insists want = 8

	lockShift   = 4
	ticketShift = 24
)

var wantedOps = [...]*word.Op{
	wantsRead: &word.ReadLock, wantsUpdate: &word.UpdateLock, wantsWrite: &word.WriteLock, wantsUpgrade: &word.Upgrade,
}

func kindOf(op *word.Op) want {
	if op == &word.Upgrade {
		return wantsUpgrade
	}
	return want(shareOf(op.Grant))
}

func (w want) kind() want    { return w & kindMask }
func (w want) lock() int     { return int(w >> lockShift & (maxLocks - 1)) }
func (w want) watches() bool { return w.kind() > wantsUpgrade }

// before reports whether w's turn comes before v's. Tickets may wrap.
func (w want) before(v want) bool {
	if (w.kind() == wantsUpgrade) != (v.kind() == wantsUpgrade) {
		return w.kind() == wantsUpgrade
	}
	return int64((w>>ticketShift-v>>ticketShift)<<ticketShift) < 0
}

type entry struct {
	*slot
	wants want
}

// A queue is one scan of a lock's waiters, in no order.
type queue struct {
	entries []entry
	// head has the next turn. The readers before firstOther share it if it is a
	// reader's. Each is zero if there is no such waiter.
	head, firstOther want
}

// scan returns the lock's queue, which is valid until the owner's next scan.
func (l *Lock) scan() *queue {
	q := &l.owner.queue
	*q = queue{entries: q.entries[:0]}
	slots := l.table.used()
	for i := range slots {
		w := want(slots[i].want.Load())
		if w.kind() == 0 || w.lock() != l.index {
			continue
		}
		q.entries = append(q.entries, entry{&slots[i], w})
		if w.watches() {
			continue
		}
		if q.head == 0 || w.before(q.head) {
			q.head = w
		}
		if w.kind() != wantsRead && (q.firstOther == 0 || w.before(q.firstOther)) {
			q.firstOther = w
		}
	}
	return q
}

// hasTurn reports whether w is the head, or in the run of readers there.
func (q *queue) hasTurn(w want) bool {
	return w>>lockShift == q.head>>lockShift || w.kind() == wantsRead && (q.firstOther == 0 || w.before(q.firstOther))
}

// ahead returns how many waiters come before w, and one of them that w may not
// pass. A w with no ticket is a newcomer, whom all come before.
func (q *queue) ahead(w want) (n int, blocker entry) {
	for _, e := range q.entries {
		if e.wants.watches() || w > kindMask && !e.wants.before(w) {
			continue
		}
		n++
		if e.wants&insists != 0 && (e.wants.kind() != wantsRead || w.kind() != wantsRead) {
			blocker = e
		}
	}
	return n, blocker
}

// due reports whether w would get what it waits for from the word s.
func (q *queue) due(w want, s uint64) bool {
	switch w.kind() {
	case watchesVariable:
		return s&word.Write == 0
	case watchesRelease:
		return s&word.Holds == 0
	case sawRelease:
		return true
	}
	return q.hasTurn(w) && !wantedOps[w.kind()].Blocked(s)
}

// mayPass reports whether a newcomer may try op now.
func (l *Lock) mayPass(op *word.Op) bool {
	if l.line.flags.Load()&barred != 0 {
		return false
	}
	gate := l.line.gate.Load()
	if gate == 0 || op.Drop != 0 {
		return true
	}
	q := l.scan()
	if _, insistent := q.ahead(wantsWrite); insistent.slot == nil {
		// A waiter that the scan missed has yet to store a gate of its own.
		l.line.gate.CompareAndSwap(gate, 0)
		return true
	}
	_, blocker := q.ahead(kindOf(op))
	return blocker.slot == nil
}

// released wakes those whom op may have let in.
func (l *Lock) released(op *word.Op) {
	q := l.scan()
	if op == &word.WriteUnlock {
		// The lock may be taken again already, but these only waited for this.
		for i, e := range q.entries {
			if saw := e.wants&^kindMask | sawRelease; e.wants.kind() == watchesRelease && e.want.CompareAndSwap(uint64(e.wants), uint64(saw)) {
				q.entries[i].wants = saw
			}
		}
	}
	// Until the woken have run, more releases have nothing to add, so asleep is
	// lowered. That has to come before the scan that finds them: one that left in
	// between would never raise it again.
	for len(q.entries) == 0 || l.wakeDue(q, false) {
		l.line.asleep.Store(0)
		if q = l.scan(); len(q.entries) == 0 || l.wakeDue(q, true) {
			return
		}
		// A release may have come while it was low, so look once more.
		l.line.asleep.Store(1)
		q = l.scan()
	}
}

// wakeDue reports whether any other waiter is due, and wakes them if asked to.
func (l *Lock) wakeDue(q *queue, wake bool) (found bool) {
	if l.line.flags.Load()&barred != 0 { // the recovery wakes everyone when it is done
		return false
	}
	s := l.word.Load()
	for _, e := range q.entries {
		if e.slot != l.owner.slot && q.due(e.wants, s) {
			if !wake {
				return true
			}
			l.table.wake(e.slot)
			found = true
		}
	}
	return found
}
