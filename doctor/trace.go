package doctor

import (
	"context"
	"time"

	"github.com/seglock/seglock/internal/word"
)

// A trace sums up the samples of one lock. What the dead left is in every one of
// them, but the living may come and go on top of it, so a trace follows the floor:
// the part of the word that has never been absent.
type trace struct {
	last    Status
	samples int
	changed bool
	floor   uint64

	atFloor   int // samples whose holds were exactly the floor's
	untracked int // of those, the ones that living tracked holders do not account for
	idle      int // samples with the floor's waits and no hold at all
}

func newTrace(s Status) *trace {
	t := &trace{last: s, floor: s.State.bits()}
	t.add(s)
	return t
}

func (t *trace) add(s Status) {
	bits := s.State.bits()
	floor := min(t.floor&word.Readers, bits&word.Readers) | t.floor&bits&exclusive |
		min(t.floor&word.Waiters, bits&word.Waiters)
	if (floor^t.floor)&word.Holds != 0 {
		t.atFloor, t.untracked = 0, 0
	}
	if (floor^t.floor)&word.Waiters != 0 {
		t.idle = 0
	}
	if bits&word.Holds == floor&word.Holds {
		t.atFloor++
		living := s.living()
		if upgrading(bits) {
			living |= word.Update // it stands or falls with the readers that it waits for
		}
		if floor&word.Readers > living&word.Readers || floor&^living&exclusive != 0 {
			t.untracked++
		}
	}
	if bits == floor&word.Waiters {
		t.idle++
	}
	t.changed = t.changed || s.State != t.last.State
	t.last, t.floor = s, floor
	t.samples++
}

// upgrading reports whether a word looks like that of a JVM's put, waiting for readers.
func upgrading(bits uint64) bool {
	return bits&word.Update != 0 && bits&word.Readers != 0 && bits&word.Waiters != 0
}

// A crowded lock can be held in every sample too, but it seldom rests on its floor.
func (t *trace) often(n int) bool { return 4*n >= t.samples }

// stuckHold reports whether some hold has outlasted the trace, with no known living holder.
func (t *trace) stuckHold() bool { return t.often(t.atFloor) && 2*t.untracked > t.atFloor }

// stuckWait reports whether a registered waiter has kept passing up a free lock.
func (t *trace) stuckWait() bool { return t.floor&word.Waiters != 0 && t.often(t.idle) }

// observe traces the locks for d, or until each has been seen clear. It returns
// those of the last sample. Each status first passes through edit, if there is one.
func (f *File) observe(ctx context.Context, d time.Duration, edit func(Status) Status) (traces map[LockID]*trace, err error) {
	err = f.poll(ctx, d, func(all sample) (open bool) {
		next := make(map[LockID]*trace, len(all))
		for l, s := range all {
			if edit != nil {
				s = edit(s)
			}
			t := traces[l]
			switch {
			case traces == nil:
				t = newTrace(s)
			case t == nil: // it was clear in the sample before
				t = newTrace(Status{})
				fallthrough
			default:
				t.add(s)
			}
			next[l], open = t, open || t.floor != 0
		}
		traces = next
		return open
	})
	return traces, err
}
