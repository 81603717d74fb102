package doctor

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"time"

	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/internal/word"
)

// A Frame sums up one interval of [File.Watch].
type Frame struct {
	Time    time.Time `json:"time"` // of its end
	Samples int       `json:"samples"`
	// Locks are those that any sample showed in use, the busiest first.
	Locks []Activity `json:"locks"`
}

// Activity is one lock in one [Frame]. Its Status is from the last sample.
type Activity struct {
	Status
	// The shares of the samples, from 0 to 1, in which it was held in any mode, held
	// in each, and waited for.
	Held   float64 `json:"held"`
	Read   float64 `json:"read"`
	Update float64 `json:"update"`
	Write  float64 `json:"write"`
	Waited float64 `json:"waited"`
	// Unchanged is for how long every sample has shown the same word, counted across
	// frames. It is zero for a clear one.
	Unchanged time.Duration `json:"unchanged_ns"`
}

// Watch yields a frame after each interval, until the loop ends or an error is
// yielded, such as that of ctx. It changes nothing. A lock keeps no count of its
// uses, so Watch samples the words, up to 500 times a second, and misses what
// happens in between.
func (f *File) Watch(ctx context.Context, interval time.Duration) iter.Seq2[Frame, error] {
	return func(yield func(Frame, error) bool) {
		w := watcher{File: f}
		for {
			frame, err := w.frame(ctx, interval)
			if !yield(frame, err) || err != nil {
				return
			}
		}
	}
}

type watcher struct {
	*File
	last  map[LockID]Status
	since map[LockID]time.Time // when the words of the last sample were first seen
}

func (w *watcher) frame(ctx context.Context, interval time.Duration) (Frame, error) {
	if err := cmp.Or(ctx.Err(), w.refresh()); err != nil {
		return Frame{}, err
	}
	frame, counts := Frame{Locks: []Activity{}}, map[LockID]*Activity{}
	if err := w.site.Poll(ctx, interval, 1, func(sample rescue.Sample) bool {
		all := make(map[LockID]Status, len(sample))
		for id, s := range sample {
			all[LockID(id)] = w.status(s)
		}
		frame.Time = time.Now()
		frame.Samples++
		since := make(map[LockID]time.Time, len(all))
		for l, s := range all {
			if since[l] = frame.Time; s.State.bits() != 0 && s.State == w.last[l].State {
				since[l] = w.since[l]
			}
			if counts[l] == nil {
				counts[l] = new(Activity)
			}
			counts[l].count(s)
		}
		w.last, w.since = all, since
		return true
	}); err != nil {
		return Frame{}, err
	}
	for l, a := range counts {
		for _, share := range []*float64{&a.Held, &a.Read, &a.Update, &a.Write, &a.Waited} {
			*share /= float64(frame.Samples)
		}
		a.Status = Status{LockID: l, Name: w.name(l)}
		if s, ok := w.last[l]; ok {
			a.Status, a.Unchanged = s, frame.Time.Sub(w.since[l])
		}
		frame.Locks = append(frame.Locks, *a)
	}
	slices.SortFunc(frame.Locks, func(a, b Activity) int {
		return cmp.Or(cmp.Compare(b.Held+b.Waited, a.Held+a.Waited), a.compare(b.LockID))
	})
	return frame, nil
}

func (a *Activity) count(s Status) {
	add := func(to *float64, seen bool) {
		if seen {
			*to++
		}
	}
	add(&a.Held, s.State.bits()&word.Holds != 0)
	add(&a.Read, s.State.Readers() > 0)
	add(&a.Update, s.State.UpdateLocked())
	add(&a.Write, s.State.WriteLocked())
	add(&a.Waited, s.State.Waiters() != 0 || len(s.Waiters) > 0)
}
