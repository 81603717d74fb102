package wait

import (
	"sync"
	"time"
)

// Moving a lock and its data to another core costs several cache misses. Where that is
// more than a section and the work after it, a waiter does best to back off and let the
// holder run from its cache. Anywhere else backing off only idles the lock. What tells
// the two apart is the run: the time from one wait of a processor to its next.
const (
	backOffFor = 4 * time.Microsecond // more would show in the tail of the waits
	shortRun   = 1500 * time.Nanosecond
	longRun    = 8 * backOffFor // more than the back-offs of others explain
	hot        = 8              // short runs with no long one between; fewer come by chance
)

// A History is what a processor remembers of its waits, while they are for one lock.
type History struct {
	lock   uintptr
	ended  time.Duration // the last wait
	short  int           // runs since the last long one
	earned time.Duration // towards the next back-off
}

var histories = sync.Pool{New: func() any { return new(History) }}

// Recall returns this processor's history, which is the caller's until End.
func Recall() *History { return histories.Get().(*History) }

// End notes when the wait's spin ended, and gives h back.
func (h *History) End(now time.Duration) {
	h.ended = now
	histories.Put(h)
}

// BackOff returns how long a wait that begins now is to leave the lock alone. Readers
// do well side by side, so only a wait that involves none can find a lock hot.
func (h *History) BackOff(lock uintptr, readers bool, now time.Duration) time.Duration {
	ran := now - h.ended
	switch {
	case lock != h.lock || ran > longRun:
		*h = History{lock: lock}
	case ran < shortRun && !readers:
		h.short = min(h.short+1, hot)
	}
	if h.short < hot {
		return 0
	}
	// A waiter gives back the runs that the others' back-offs gave it. The first part of a
	// run earns nothing: beside a JVM, which never backs off, runs get little longer, and
	// more back-off would leave it the lock.
	h.earned += min(max(ran-shortRun/2, 0), backOffFor)
	if h.earned < backOffFor {
		return 0
	}
	h.earned -= backOffFor
	return backOffFor
}

// lastRun returns for how long this processor may have had a lock to itself, up to a long run.
// After many times that, it has more likely been busy with other things.
func (h *History) lastRun(lock uintptr, now time.Duration) time.Duration {
	if ran := now - h.ended; lock == h.lock && ran < 16*longRun {
		return min(ran, longRun)
	}
	return 0
}
