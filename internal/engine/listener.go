package engine

import (
	"math"
	"math/bits"
	"runtime"
	"time"
)

// A futex wait takes a whole thread, so no waiter makes one. A single goroutine, the
// listener, sleeps on the home block's futex and passes wake-ups on.

// notify tells a process that one of its places in a bucket is woken.
func (t *Table) notify(home *block, bucket uint32) {
	home.woken[bucket/64].Or(1 << (bucket % 64))
	t.signal(home)
}

// signal wakes the listener of a process, with a system call only if it may be asleep.
func (t *Table) signal(home *block) {
	for {
		if v := home.futex.Load(); v&1 == 0 {
			return
		} else if home.futex.CompareAndSwap(v, v+1) {
			t.sys.wake(&home.futex)
			return
		}
	}
}

// listen runs until it finds no waiter. Meanwhile it keeps the heartbeat going, and
// looks for the dead.
func (t *Table) listen() {
	defer t.exit()
	var due time.Duration // the next look
	for {
		// A waker sets a bit and then reads the futex. This does the opposite, so one
		// of the two sees the other.
		v, signalled := uint32(listening), t.home.futex.Swap(listening)&1 == 0
		if !t.deliver() {
			return
		}
		if t.sys.now() >= due {
			next, served := t.lookAtLists()
			t.news.publishAside()
			if served.group != nil {
				v = served.follow()
			}
			due = t.sys.now() + next
			// In a crowd the next beat can be far off.
			t.home.heartbeat.Store(uint64(t.sys.wall() + max(next-slowBeat, 0)))
		}
		if signalled {
			due = min(due, t.sys.now()+slowBeat) // the crowd may be gone, or another lock wanted
			// Goroutines that it has woken would otherwise have to wait for the runtime to notice
			// that its thread is blocked. Yielding on every beat would triple an idle wait's CPU.
			runtime.Gosched()
		}
		if v == listening {
			t.sys.sleep(&t.home.futex, v, max(due-t.sys.now(), 1), 0)
			continue
		}
		t.sys.sleep(&t.home.futex, v, slowBeat, math.MaxInt)
		if due = 0; t.home.futex.Load() != v { // it was signalled, and the heartbeat says when a leader last looked for it
			wall := t.sys.wall()
			due = t.sys.now() + min(time.Duration(t.home.heartbeat.Load())+slowBeat-wall, untilNext(leaderBeat, wall))
		}
	}
}

// lookAtLists looks at each lock that this process waits for, and returns one whose look was made already.
// It also passes on the wake-ups of those who have died or stopped before they could tell it.
func (t *Table) lookAtLists() (next time.Duration, served Lock) {
	ids := make([]uint32, 0, 8)
	t.lists.each(func(wl *waitList) {
		if ids = append(ids, wl.key.id); place(wl.slot.Load())&woken != 0 {
			wl.first().wake()
		}
	})
	if len(ids) == 0 { // they have just left, and more may come
		return beat, Lock{}
	}
	next = (1 + mostCrowds) * slowBeat
	nextBeat := t.sys.now() + untilLead(t.sys.wall())
	for _, id := range ids {
		l, ok := t.view.Load().lock(id)
		if !ok {
			continue
		}
		seen := l.look(leader)
		if seen.mayFollow && len(ids) == 1 { // or the stamp may be its own
			served = l
		} else if seen.mayLead && l.lead() {
			seen.next = nextBeat - t.sys.now()
		}
		next = min(next, seen.next)
	}
	return next, served
}

// deliver passes wake-ups on, and reports whether the listener is still needed.
func (t *Table) deliver() bool {
	t.lists.mu.Lock()
	defer t.lists.mu.Unlock()
	ending := t.refusing.Load()
	for i := 0; 64*i < placeBuckets; i++ {
		buckets := t.home.woken[i].Swap(0)
		if ending {
			buckets = ^uint64(0)
		}
		for ; buckets != 0; buckets &= buckets - 1 {
			for _, wl := range t.lists.byBucket[(64*i+bits.TrailingZeros64(buckets))%placeBuckets] {
				if ending {
					wl.wakeEach()
				} else if place(wl.slot.Load())&woken != 0 {
					wl.first().wake()
				}
			}
		}
	}
	t.lists.listening = !ending && t.lists.count > 0
	return t.lists.listening
}
