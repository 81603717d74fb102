package engine

import (
	"cmp"
	"slices"
	"time"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/word"
)

// The queue of a lock.
//
// There is no shared list of waiters, because a process that died while it changed one
// would leave it broken. A process keeps its waiters in lists of its own, one for each
// lock and kind (lists.go), and shows only the first of each, as a place: one word in a
// bucket that the lock selects. The queue is whatever a scan of that bucket finds.
//
// Exclusion rests on the word alone. The queue keeps these invariants:
//
//  1. Order. Upgrades come first, and the rest by ticket. A place is in the way of all
//     later ones, except that a reader passes readers and updaters, whom it cannot
//     delay, and then cannot upgrade past one that insists. A place that has none in its
//     way is first.
//  2. Turns. Nobody acquires past a place that is in the way and insists. In fair order
//     all insist. In barging order a place does once it has been first for the time of
//     patience, and until it leaves. So everyone is served once those ahead have been.
//  3. No lost wake-up. A waiter shows its place, raises line.queued, and tries once more
//     before it sleeps. Whoever releases or leaves does so first, then looks at
//     line.queued, and wakes each place that is first and can go on.
//  4. In barging order, a place whose process has stopped is in nobody's way. That is
//     judged by a heartbeat, which may be wrong: it costs a turn, and never a hold.
//  5. On a word that outsiders share, only a writer that is first registers in the wait
//     count. Any other would shut out the readers ahead of it.
//  6. Waiters that are first also try now and then, since outsiders wake nobody. A look for
//     the dead makes up for lost wake-ups. A recovery removes their places, and wakes everyone.

// A kind is what a waiter wants. The first three have the values of rwulock.Mode.
type kind uint64

const (
	wantsRead kind = iota + 1
	wantsUpdate
	wantsWrite
	wantsUpgrade
	// Watchers want no hold, so they have no turn and are in nobody's way.
	watchesVariable
	watchesRelease
)

func (k kind) watches() bool { return k > wantsUpgrade }

// A place has the kind in bits 0 to 2, three flags, the number of its process's home
// block in bits 6 to 20, the part of the lock's id that the bucket does not imply in
// bits 21 to 36, and a ticket in the rest. Zero is no place.
type place uint64

const (
	kindMask place = 7
	insists  place = 1 << 3
	woken    place = 1 << 4 // since it last looked
	stalled  place = 1 << 5

	processShift       = 6
	lockShift          = 21
	ticketShift        = 37
	lockMask     place = (1<<(ticketShift-lockShift) - 1) << lockShift
)

func (p place) kind() kind   { return kind(p & kindMask) }
func (p place) process() int { return int(p >> processShift & (1<<(lockShift-processShift) - 1)) }

// seniority is greater for a place whose turn comes sooner. It counts back from the
// last ticket given out, so tickets may wrap.
func (p place) seniority(last uint64) place {
	age := (place(last)<<ticketShift - p>>ticketShift<<ticketShift) >> ticketShift
	if p.kind() == wantsUpgrade {
		age |= 1 << 63
	}
	return age
}

// delays reports whether p is in the way of a later waiter of kind k.
func (p place) delays(k kind) bool {
	return p&stalled == 0 && !p.kind().watches() && k < wantsUpgrade && (k != wantsRead || p.kind() > wantsUpdate)
}

// lockBits returns l's part of each of its places.
func (l Lock) lockBits() place { return place(l.ID()/placeBuckets) << lockShift }

// bucket returns the slots in one extent that l's places can be in.
func (l Lock) bucket(extent []atom.Uint64) []atom.Uint64 {
	n := len(extent) / placeBuckets
	return extent[int(l.ID()%placeBuckets)*n:][:n]
}

// A queuer is a place that was read from a queue, with the slot that has it.
type queuer struct {
	slot *atom.Uint64
	place
}

// readQueue appends l's places to q in their order, and lowers the line's hints if they have
// no more cause. A waiter that it misses has yet to raise them, to values of its own.
func (l Lock) readQueue(q []queuer) []queuer {
	line, bits, insisting := l.line(), l.lockBits(), false
	gate, queued := line.gate.Load(), line.queued.Load()
	v, err := l.group.table.refresh()
	for _, extent := range v.places {
		slots := l.bucket(extent)
		for i := range slots {
			if p := place(slots[i].Load()); p != 0 && p&lockMask == bits {
				q, insisting = append(q, queuer{&slots[i], p}), insisting || p&(insists|stalled) == insists
			}
		}
	}
	if err == nil && gate != 0 && !insisting {
		line.gate.CompareAndSwap(gate, 0)
	}
	if err == nil && queued != 0 && len(q) == 0 {
		line.queued.CompareAndSwap(queued, 0)
	}
	if len(q) > 1 {
		last := line.tickets.Load()
		slices.SortFunc(q, func(a, b queuer) int { return cmp.Compare(b.seniority(last), a.seniority(last)) })
	}
	return q
}

// A process whose heartbeat is this old counts as stopped. A running one is four beats
// late only on a machine so busy that its turn would be wasted anyway.
const stalledAfter = 4 * beat

// standing says whether a waiter of kind k is first, and whether it may acquire. Its
// slot is nil for a newcomer, whom all come before.
func (l Lock) standing(k kind, own *atom.Uint64) (first, mayGo bool) {
	first, mayGo = true, true
	found := false
	for _, e := range l.readQueue(make([]queuer, 0, 8)) {
		if e.slot == own {
			break
		}
		if !e.delays(k) {
			continue
		}
		if l.flagStalled(e) {
			found = true
			continue
		}
		if first, mayGo = false, e.place&insists == 0; !mayGo {
			break
		}
	}
	if found {
		l.wake(waiterLeft)
	}
	return first, mayGo
}

// updaterInsists reports whether a reader may not upgrade. It has passed the updaters, and
// could otherwise take their turn again and again.
func (l Lock) updaterInsists() bool {
	return l.line().gate.Load() != 0 && slices.ContainsFunc(l.readQueue(make([]queuer, 0, 8)), func(e queuer) bool {
		return e.kind() == wantsUpdate && e.place&(insists|stalled) == insists && !l.flagStalled(e)
	})
}

// flagStalled flags the place of a stopped process, until that looks at it again.
func (l Lock) flagStalled(e queuer) bool {
	t := l.group.table
	blocks := t.view.Load().blocks
	if l.group.Fair || e.process() == t.number || e.process() >= len(blocks) {
		return false
	}
	age := t.sys.wall() - time.Duration(blocks[e.process()].heartbeat.Load())
	return (age > stalledAfter || age < -(1+mostCrowds)*slowBeat) && e.slot.CompareAndSwap(uint64(e.place), uint64(e.place|stalled))
}

// An event is a reason to wake waiters.
type event int

const (
	released event = iota // a hold was given up or downgraded
	writeUnlocked
	waiterLeft
)

// wake wakes those whom an event lets go on.
func (l Lock) wake(what event) {
	q := l.readQueue(make([]queuer, 0, 8))
	state := l.word().Load()
	var behind [wantsUpgrade + 1]bool // whether some place so far is in the way of a kind
	for _, e := range q {
		due := false
		switch k := e.kind(); {
		case k == watchesRelease && what == writeUnlocked:
			// The lock may be taken again already, but these only waited for this.
			l.line().releases.Add(1)
			due = true
		case k == watchesRelease:
			due = what != waiterLeft && state&word.Holds == 0
		case k.watches():
			due = what != waiterLeft && state&word.Write == 0
		default:
			// One that has just become first must learn of that, for its patience to begin.
			due = !behind[k] && e.place&woken == 0 && (state&blockers[k] == 0 || what == waiterLeft && e.place&insists == 0)
		}
		if due {
			l.wakePlace(e)
		}
		for k := wantsRead; k < wantsUpgrade; k++ {
			behind[k] = behind[k] || e.delays(k)
		}
	}
}

// blockers are the parts of a word that make each kind wait.
var blockers = [...]uint64{
	wantsRead: word.ReadLock.BlockedBy, wantsUpdate: word.UpdateLock.BlockedBy, wantsWrite: word.Holds, wantsUpgrade: word.Readers,
	watchesVariable: word.Write, watchesRelease: word.Holds,
}

// wakeAll makes every process that waits for l look again.
func (l Lock) wakeAll() {
	for _, e := range l.readQueue(nil) {
		l.wakePlace(e)
	}
}

// wakePlace makes the list that e stands for look again, unless that has emptied.
func (l Lock) wakePlace(e queuer) {
	t := l.group.table
	switch home := t.flagWoken(e); {
	case home == nil:
	case home == t.home && !t.left.Load(): // once it has left, the block may be another's
		t.wakeList(listKey{l.ID(), e.kind()})
	default:
		t.notify(home, l.ID()%placeBuckets)
	}
}

// flagWoken flags the place of e's list, and returns the home block of its process, which
// the caller must then tell: other wakers pass over a place that is flagged.
func (t *Table) flagWoken(e queuer) *block {
	blocks := t.latest().blocks // the process may be newer than the view that was scanned
	if e.process() >= len(blocks) {
		return nil
	}
	const list = (1<<ticketShift - 1) &^ (insists | woken | stalled)
	for p := e.place; !e.slot.CompareAndSwap(uint64(p), uint64(p|woken)); {
		if p = place(e.slot.Load()); p&list != e.place&list {
			return nil
		}
	}
	return blocks[e.process()]
}
