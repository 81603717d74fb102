package compat

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"time"

	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// Force rests on a word that stays held, but so does the word of a holder who is busy, or
// waits for another lock. These are the signs of life that a repair looks for first.

// watch is observe, but also deletes the sightings under whose holds entries keep changing.
func (r *repairer) watch(ctx context.Context, seen map[int]*sighting, d time.Duration) error {
	// Most holds are gone at once, and their segments need not be read.
	if err := r.m.observe(ctx, seen, d/10); err != nil {
		return err
	}
	// After one change the writer may have died, so that gets a second observation.
	for range 2 {
		for index, s := range seen {
			if s.hold != 0 {
				s.digest = r.m.digest(index)
			}
		}
		if err := r.m.observe(ctx, seen, d); err != nil {
			return err
		}
		if !slices.ContainsFunc(slices.Collect(maps.Keys(seen)), func(index int) bool { return r.written(index, seen[index]) }) {
			return nil
		}
	}
	maps.DeleteFunc(seen, func(index int, s *sighting) bool {
		if r.written(index, s) {
			s.hold, s.steady = 0, false
		}
		return !s.stuck()
	})
	return nil
}

// written reports whether entries have changed under a hold since it was watched.
func (r *repairer) written(index int, s *sighting) bool {
	return s.hold != 0 && r.m.digest(index) != s.digest
}

// digest sums up what only the holder of a lock may change.
func (m *Map) digest(index int) uint64 {
	defer runtime.KeepAlive(m)
	if index == GlobalSegment {
		return 0 // it is held only within a segment's lock, and never in a loop
	}
	return m.data.Digest(index)
}

// doubt leaves a lock that is about to be forced if its holders may be alive. Those that
// show themselves alive are taken off the sighting.
func (r *repairer) doubt(ctx context.Context, l *LockRepair, s *sighting) error {
	if l.Segment == GlobalSegment || s.hold == 0 && s.readers == 0 {
		return nil
	}
	if err := r.findBlocker(ctx, l.Segment); err != nil {
		return err
	}
	if r.blocker != "" {
		l.leave(LeftBlocked, "its holder may be alive and waiting for "+r.blocker+", which is stuck")
		return nil
	}
	// A wait keeps readers and updaters from coming back, however short their pauses.
	if !r.DryRun && s.waiters == 0 && s.last.Valid() && !s.hold.WriteLocked() {
		segment := r.m.segment(l.Segment)
		err := segment.With(nil, timeout.After(r.settling())).Write(ctx, func() error { return nil })
		var expired *timeout.Error
		switch {
		case err == nil:
			*s = sight(0)
			return nil
		case !errors.As(err, &expired) || ctx.Err() != nil:
			return err
		}
		left := rwulock.State(expired.State)
		if s.hold, s.readers = s.hold&left, min(s.readers, left.Readers()); s.hold == 0 && s.readers == 0 {
			*s = sight(0)
		}
	}
	if r.written(l.Segment, s) {
		l.leave(LeftChanged, "its entries have just changed")
	}
	return nil
}

// findBlocker looks for a stuck lock that is taken after a segment's, whether or not the
// repair is to free it. Segments are forced in descending order, so one find holds for the rest.
func (r *repairer) findBlocker(ctx context.Context, segment int) error {
	if r.blocker != "" {
		return nil
	}
	later := map[int]*sighting{}
	for _, index := range r.m.allLocks() {
		if s := sight(r.m.stateOf(index)); (index == GlobalSegment || index > segment) && s.stuck() {
			later[index] = &s
		}
	}
	for _, l := range r.report.Locks {
		if r.DryRun && l.Left == "" {
			delete(later, l.Segment)
		}
	}
	switch err := r.watch(ctx, later, r.settling()); {
	case err != nil:
		return err
	case later[GlobalSegment] != nil:
		r.blocker = "the global lock"
	case len(later) > 0:
		r.blocker = fmt.Sprint("segment ", slices.Max(slices.Collect(maps.Keys(later))))
	}
	return nil
}
