package engine

import (
	"math/bits"
	"runtime"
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
	for last := uint32(0); ; {
		// A waker sets a bit and then reads the futex. This does the opposite, so one
		// of the two sees the other.
		v := t.home.futex.Or(1) | 1
		if !t.deliver() {
			return
		}
		t.home.heartbeat.Store(uint64(t.sys.wall()))
		t.checkForDead()
		// Goroutines that it has woken would otherwise have to wait for the runtime to notice
		// that its thread is blocked. Yielding on every beat would triple an idle wait's CPU.
		if v != last {
			runtime.Gosched()
		}
		last = v
		t.sys.sleep(&t.home.futex, v, t.untilNextCheck())
	}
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
