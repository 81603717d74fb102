package engine

import (
	"time"

	"github.com/seglock/seglock/internal/clock"
)

// Leaders and followers. Nobody can rely on another to look for the dead, but a Go process that
// wakes only to find a fresh stamp costs several times what the kernel needs to wake it.
//
// So a process that finds its look made already follows: it sleeps for a slow beat. Whoever has
// made the look leads: it renews the sleep of all followers, which runs no Go scheduler, and looks
// again on the next beat. If it dies, stops or leaves, their sleep runs out, and the first to wake leads.
//
// A listener follows only while its process has a single list, since each lock has a leader of its own.
// It says which lock on its futex. Those who watch for outsiders all sleep on one futex.
//
// More than a full crowd take turns instead. A leader could not get round them within its beat.

// leaderBeat goes by the wall clock. A leader can be 15 ms late before its followers wake.
const leaderBeat = 70 * time.Millisecond

// untilLead leaves out a beat on which the leader would find its own stamp fresh, and follow.
func untilLead(wall time.Duration) time.Duration {
	return checkInterval + untilNext(leaderBeat, wall+checkInterval)
}

// listening is a futex's value while its listener may be asleep, and does not follow.
const listening = 1

func (l Lock) following() uint32 { return l.ID()<<1 | listening }

// follows is also true once it has been signalled. The caller has lists.mu.
func (t *Table) follows() bool { return t.lists.listening && t.home.futex.Load() > listening+1 }

// follow returns the value of the futex to sleep on, which is l's unless more lists have come.
// A list that comes later sees that value, and signals.
func (l Lock) follow() uint32 {
	t := l.group.table
	t.lists.mu.Lock()
	defer t.lists.mu.Unlock()
	own := t.lists.byBucket[l.ID()%placeBuckets]
	alone := t.lists.count == 1 && len(own) == 1 && own[0].key.id == l.ID()
	if t.futex && alone && t.home.futex.CompareAndSwap(listening, l.following()) {
		return l.following()
	}
	return listening
}

// lead renews the sleep of l's followers, and reports whether it has any. It leaves out
// those with a flag on their place, who may have missed a wake-up.
func (l Lock) lead() (followed bool) {
	t := l.group.table
	blocks, now := t.latest().blocks, t.sys.wall()
	young := slowBeat - checkInterval - untilLead(now) // such a sleep outlasts the next beat
	for _, e := range l.readQueue(make([]queuer, 0, 8)) {
		if e.place&(woken|stalled) != 0 || e.process() >= len(blocks) || blocks[e.process()].futex.Load() != l.following() {
			continue
		}
		home := blocks[e.process()]
		if last := home.heartbeat.Load(); now-time.Duration(last) < young {
			followed = true
		} else if t.sys.wake(&home.futex) { // which shows that its process runs
			followed = true
			home.heartbeat.CompareAndSwap(last, uint64(now))
		}
	}
	return followed
}

// watchForOutsiders makes a look on their behalf, and returns the pause until the next. A follower
// sleeps here for up to about d, even if the table is closed meanwhile. That takes a thread, so the
// first few processes go by timers.
func (t *Table) watchForOutsiders(d time.Duration) time.Duration {
	defer t.news.publishAside()
	if !t.futex || t.number < fewWaiters || clock.Fake() {
		return t.lookForOutsiders(passerBy).next
	}
	watchers, nextBeat := &t.shared.watchers, t.sys.now()+untilLead(t.sys.wall())
	seen := t.lookForOutsiders(leader)
	switch {
	case seen.mayFollow:
		t.sys.sleep(watchers, watchers.Load(), slowBeat, int(d/leaderBeat))
		return 0
	case seen.mayLead:
		t.sys.wake(watchers)
		return nextBeat - t.sys.now()
	}
	return seen.next
}
