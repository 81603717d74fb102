package engine

import (
	"slices"
	"time"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/word"
)

// Looking for the dead. Each question to the kernel walks the file locks of all processes,
// so a waiter asks only about those in its way, and one look serves all who wait for a lock.
// Its time is written down when it is over. So nobody relies on a looker that dies or stops.

const (
	// A process that has waiters looks on each beat. That leaves half of the promised
	// 100 ms for a busy machine.
	beat = 50 * time.Millisecond
	// slowBeat is for a crowd, where the beats are nearly all of the cost. It goes by
	// the wall clock, so that a processor wakes once for all.
	slowBeat = 85 * time.Millisecond
	// checkInterval is for how long a look serves.
	checkInterval = 10 * time.Millisecond
	// More than fewWaiters processes are a crowd.
	fewWaiters = 16
)

// A stamp has the wall clock in ms at the start of a look that found nobody dead. In its low
// bits it has how many full crowds of processes the look has served, and the looker's role.
const (
	crowdBits  = 4
	mostCrowds = 1<<crowdBits - 1
	timeShift  = crowdBits + 1
	belowTime  = 1<<timeShift - 1
	// fullCrowd is the most processes that each slow beat wakes. More take turns, since a Go
	// process needs some 100 µs to wake and go back to sleep.
	fullCrowd = 256
)

// A role says whether a looker will lead. See follow.go.
type role uint32

const (
	passerBy role = 0
	leader   role = 1 << crowdBits
)

// A sighting is the result of a look.
type sighting struct {
	dead bool // someone was, and a recovery was tried
	// Among no more than a full crowd: it has found nobody dead just now, or another's look has.
	mayLead, mayFollow bool
	next               time.Duration // until the next look
}

// A search reports whether someone is dead, or else how many processes it has met.
type search func(*view, fates) (dead bool, met int)

// look recovers if the search finds a reason, unless the stamp is fresh. It never waits.
// A leader takes only another's for fresh, or a stream of tries would keep all from leading.
func (t *Table) look(stamp *atom.Uint32, as role, find search) sighting {
	now, last := uint32(t.sys.wall()/time.Millisecond)<<timeShift, stamp.Load()
	// The age is unsigned, so a stamp from the future, after the clock was set, is an old one.
	if (now-last&^belowTime)>>timeShift < uint32(checkInterval/time.Millisecond) && role(last)&as == as {
		return sighting{mayFollow: last&mostCrowds == 0, next: t.inCrowd(last & mostCrowds)}
	}
	t.enter()
	defer t.exit()
	mayLead := false
	if !t.refusing.Load() {
		began := t.sys.now()
		v, err := t.refresh()
		dead, met := find(v, t.fates())
		// A look that could not see the whole file serves nobody else.
		if crowds := uint32(min(max(met-1, 0)/fullCrowd, mostCrowds)); !dead && err == nil {
			mayLead = crowds == 0 && t.sys.now()-began < checkInterval
			if stamp.Store(now | uint32(as) | crowds); met > fewWaiters {
				return sighting{mayLead: mayLead, next: t.inCrowd(crowds)}
			}
		} else if dead && t.tryRecovery() == nil { // Recover is there to report an error
			return sighting{dead: true, next: t.retryInterval()}
		}
	}
	return sighting{mayLead: mayLead, next: untilNext(beat, t.sys.now())}
}

func (t *Table) inCrowd(crowds uint32) time.Duration {
	return untilNext(time.Duration(1+crowds)*slowBeat, t.sys.wall()+t.stagger())
}

// stagger is how far this process sets its clock ahead: a slow beat for each process before it. So
// they take turns at what is done every few beats. All at once, they would keep a leader from its beat.
func (t *Table) stagger() time.Duration { return time.Duration(t.number) * slowBeat }

func (t *Table) tryRecovery() error {
	// A time further ahead than the interval is from another clock, a synctest bubble's.
	now := t.sys.now()
	if ahead := time.Duration(t.nextTry.Load()) - now; ahead > 0 && ahead <= t.retryInterval() {
		return nil
	}
	done, err := t.exclusively(t.undoDead)
	if !done {
		t.nextTry.Store(uint64(now + t.retryInterval()))
	}
	return err
}

// retryInterval is the least between two tries at a recovery. A crowd must leave the
// processor to the one that recovers.
func (t *Table) retryInterval() time.Duration {
	return min(time.Millisecond*time.Duration(1+len(t.view.Load().blocks)/64), beat)
}

// untilNext returns the time to the next multiple of an interval.
func untilNext(interval, now time.Duration) time.Duration {
	return interval - time.Duration(uint64(now)%uint64(interval))
}

// lookInPassing is for a process that comes or goes. In a large table it would cost more than all
// the rest of that, and is left to those who wait.
func (t *Table) lookInPassing() {
	if len(t.latest().blocks) > fullCrowd/2 {
		return
	}
	t.look(new(atom.Uint32), passerBy, func(v *view, f fates) (bool, int) { return f.anyDead(v, fewWaiters) })
}

// lookForOutsiders looks at the holders of all locks, since outsiders do not say which they want.
func (t *Table) lookForOutsiders(as role) sighting {
	return t.look(&t.shared.lookedAt, as, func(v *view, f fates) (bool, int) { return f.anyDead(v, 0) })
}

// anyDead asks about the processes that have a share of some word, and about so many of those
// that have other records.
func (f fates) anyDead(v *view, waiters int) (dead bool, met int) {
	var last uint64
	for _, b := range v.blocks {
		process := b.owner.Load()
		if process == 0 || b.inherited.Load() != 0 && f.of(process) == inherited {
			continue
		}
		// For one that has many blocks, a question is cheaper than a search.
		asks := process == last
		if last = process; !asks {
			met++
			b.records(func(e found) bool {
				if asks = e.record&sharesMask != 0; !asks && waiters > 0 {
					asks, waiters = true, waiters-1
				}
				return !asks
			})
		}
		if asks && f.of(process) != alive && b.owner.Load() == process {
			return true, 0
		}
	}
	return false, met
}

// look is for someone who cannot have l.
func (l Lock) look(as role) sighting {
	t := l.group.table
	seen := t.look(&l.line().lookedAt, as, l.deadInTheWay)
	if l.group.Outsiders {
		all := t.lookForOutsiders(passerBy)
		if seen.next = min(seen.next, all.next); all.dead {
			seen = sighting{dead: true, next: seen.next}
		}
	}
	return seen
}

// holderIsDead stops once it has met the living who would be in the way anyway. It takes two
// readers for that, since one of them may want to upgrade.
func (l Lock) holderIsDead(v *view, f fates) bool {
	// Whoever has barred the lock has a record of it.
	stays, all := word.Min(l.word().Load(), 2*word.Reader|word.Exclusive), l.line().flags.Load()&barred != 0
	if !all && (stays == 0 || l.group.Outsiders) {
		return false
	}
	for e := range l.records(v) {
		if (e.record&sharesMask != 0 || e.wait.Load() == 0) && f.of(e.process).gone(e.record) {
			return true
		}
		if e.settled() {
			stays = word.Minus(stays, e.before().bits())
		}
		if stays == 0 && !all {
			break
		}
	}
	return false
}

// deadInTheWay asks about the holders, and the first waiter of each kind that is not stopped. It also makes up
// for the wake-ups that someone owes who has died or stopped.
func (l Lock) deadInTheWay(v *view, f fates) (dead bool, waiting int) {
	if dead := l.holderIsDead(v, f); dead || l.line().queued.Load() == 0 {
		return dead, 0
	}
	var met [kindMask + 1]bool
	var counts [kindMask + 1]int // a process has at most one place of each kind
	what := released
	if l.Orphaned() { // the first may take it over, and need not know yet that it is first
		what = waiterLeft
	}
	for _, e := range l.readQueue(make([]queuer, 0, 8)) {
		switch counts[e.kind()]++; {
		case met[e.kind()] || e.process() >= len(v.blocks):
		case f.of(v.blocks[e.process()].owner.Load()) != alive:
			return true, 0
		case e.place&stalled != 0 || l.flagStalled(e):
			what = waiterLeft
		default:
			met[e.kind()] = true
		}
	}
	l.wake(what)
	return false, slices.Max(counts[:])
}
