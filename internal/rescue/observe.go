package rescue

import (
	"context"
	"time"

	"github.com/seglock/seglock/internal/word"
)

// A trace sums up the samples of one lock. What the dead left is in every one of them, but
// the living may come and go on top of it, so a trace follows the floor: the part of the
// word that has never been absent.
type trace struct {
	last    Status
	floor   uint64
	changed bool

	samples   int
	atFloor   int // samples whose holds were exactly the floor's
	untracked int // of those, the ones that the records of the living do not account for
	idle      int // samples with the floor's waits and no hold at all
}

func (t *trace) add(s Status) {
	floor := word.Min(t.floor, s.Word)
	if (floor^t.floor)&word.Holds != 0 {
		t.atFloor, t.untracked = 0, 0
	}
	if (floor^t.floor)&word.Waiters != 0 {
		t.idle = 0
	}
	if s.Word&word.Holds == floor&word.Holds {
		t.atFloor++
		living := s.Living()
		if upgrading(s.Word) {
			living |= word.Update // it stands or falls with the readers that it waits for
		}
		if word.Minus(floor, living)&word.Holds != 0 {
			t.untracked++
		}
	}
	if s.Word == floor&word.Waiters {
		t.idle++
	}
	t.changed = t.changed || s.Word != t.last.Word
	t.last, t.floor = s, floor
	t.samples++
}

// upgrading reports whether a word looks like that of a JVM's put, waiting for readers.
func upgrading(bits uint64) bool {
	return bits&word.Update != 0 && bits&word.Readers != 0 && bits&word.Waiters != 0
}

// stayed returns the floor if it looks stuck: a hold with no known living holder, or a
// waiter that keeps passing up a free lock. A crowded lock can be held in every sample too,
// but it seldom rests on its floor.
func (t *trace) stayed() uint64 {
	often := func(n int) bool { return 4*n >= t.samples }
	if often(t.atFloor) && 2*t.untracked > t.atFloor || t.floor&word.Waiters != 0 && often(t.idle) {
		return t.floor
	}
	return 0
}

// traces are those of the locks in the last sample.
type traces map[ID]*trace

// follow adds a sample to the traces, which are nil before the first.
func (before traces) follow(all Sample) traces {
	next := make(traces, len(all))
	for id, s := range all {
		t := before[id]
		if before == nil {
			t = &trace{last: s, floor: s.Word}
		} else if t == nil { // it was clear in the sample before
			t = new(trace)
		}
		t.add(s)
		next[id] = t
	}
	return next
}

// Poll passes samples to fn, until it returns false, or d is over and it has had so many.
func (s *Site) Poll(ctx context.Context, d time.Duration, least int, fn func(Sample) bool) error {
	for end := time.Now().Add(d); ; least-- {
		began := time.Now()
		if err := s.Check(); err != nil {
			return err
		}
		all, err := s.Sample()
		if err != nil || !fn(all) || !began.Before(end) && least <= 1 {
			return err
		}
		// Reading a word takes its cache line from those who use it, and there may be a
		// million: so seldom, and for no more than a tenth of the time.
		if err := Pause(ctx, min(max(2*time.Millisecond, 9*time.Since(began)), time.Until(end))); err != nil {
			return err
		}
	}
}

// Pause sleeps for d, or until ctx ends.
func Pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}

// observe goes on with the traces for d, or until each lock has been seen clear. The update
// or write lock of a segment whose entries change meanwhile has a living holder.
func (r *run) observe(ctx context.Context, d time.Duration) error {
	digests, changes, next, end := map[ID]uint64{}, map[ID]int{}, time.Now().Add(d/10), time.Now().Add(d)
	// So many samples at least, in case this process was the one that stood still.
	return r.Poll(ctx, d, 20, func(all Sample) (open bool) {
		r.follow(all)
		over := time.Now().After(end)
		due := time.Now().After(next) // most holds are gone by then, and their segments need not be read
		if due {
			next = time.Now().Add(d / 10)
		}
		for id, t := range r.traces {
			if segment, ok := r.Segment(id); ok && due && segment >= 0 && t.floor&word.Exclusive != 0 {
				// After one change the writer may have died.
				if digest := r.Map.Digest(segment); digest != digests[id] {
					digests[id], changes[id] = digest, changes[id]+1
				}
				if changes[id] > 2 {
					t.floor &^= word.Exclusive
				}
			}
			open = open || t.floor != 0 && r.wanted(id) && (!over || word.Minus(t.floor, t.last.Living()) != 0)
		}
		return open
	})
}
