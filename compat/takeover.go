package compat

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

// How a repair changes a lock word that is not its own. Where there is a side table it
// goes through that, which protects the living and makes a killed repair a dead writer.

// An inheritance is a dead holder's lock that a repair has made its own.
type inheritance struct {
	release func() error
	// abandon leaves it held, for another repair, and with the proof of death if that is to stay.
	abandon func(proven bool) error
}

// takeOver makes a dead holder's update or write lock the caller's, without changing the
// word. It returns nil if the word no longer has that hold, or if its holder is neither
// vouched for nor proven dead.
func (m *Map) takeOver(ctx context.Context, index int, hold rwulock.State, vouched bool) (_ *inheritance, err error) {
	for range 100 { // living readers and waiters come and go
		state, s := m.stateOf(index), m.segment(max(index, 0))
		taken, own := vouched, inheritance{s.unlockExclusive, func(bool) error { return nil }}
		switch {
		case state&exclusive != hold:
			return nil, nil
		case m.tracker == nil && index == GlobalSegment:
			own.release = func() error { return m.wordOf(GlobalSegment).Do(word.Unlock(uint64(hold))) }
		case m.tracker == nil:
		case index == GlobalSegment:
			var h engine.Hold
			h, err = m.tracker.global.TakeOver(ctx, vouched, uint64(state))
			taken, own = h.Taken(), inheritance{h.Unlock, h.Abandon}
		default:
			taken, err = s.takeOver(ctx, vouched, state)
			own.abandon = m.tracker.held[index].abandon
		}
		if taken {
			return &own, err
		}
		if err != nil || !vouched {
			break
		}
	}
	return nil, err
}

// drop clears the readers or the waits of a word, at a moment when they are just the dead's.
func (r *repairer) drop(ctx context.Context, l *LockRepair, part, dead uint64) error {
	for range 100 {
		living, err := r.living(l.Segment)
		if err != nil {
			return err
		}
		switch state := uint64(r.m.stateOf(l.Segment)); {
		case state&part != dead:
		case living&part >= dead:
			l.leaveToTheLiving()
			return nil
		case r.m.tracker == nil:
			if r.m.wordOf(l.Segment).CompareAndSwap(state, state&^part) {
				return nil
			}
		default:
			lock, err := lockIn(r.table, l.Segment)
			if err != nil {
				return err
			}
			// The table keeps by itself what its living have.
			keep := state &^ part &^ (living & uint64(exclusive))
			keep -= min(keep&word.Waiters, living&word.Waiters)
			if ok, err := lock.Force(ctx, state, keep); ok || err != nil && !errors.Is(err, rwulock.ErrNotHeld) {
				return err
			}
		}
		if err := pause(ctx, time.Millisecond); err != nil {
			return err
		}
	}
	l.leaveChanged()
	return nil
}

func nameInTable(index int) (group string, i int) {
	if index == GlobalSegment {
		return globalGroup, 0
	}
	return SegmentGroup, index
}

func lockIn(table *locktable.Table, index int) (engine.Lock, error) {
	return (*engine.Table)(table).Find(nameInTable(index))
}

// orphaned reports whether a lock's update or write hold is proven a dead tracked process's.
func (r *repairer) orphaned(index int) bool {
	if r.table == nil {
		return false
	}
	lock, err := lockIn(r.table, index)
	return err == nil && lock.Orphaned()
}

// living returns the part of a word that living tracked processes may have.
func (r *repairer) living(index int) (bits uint64, err error) {
	if r.table == nil {
		return 0, nil
	}
	all, err := (*engine.Table)(r.table).Status()
	if err != nil {
		return 0, fmt.Errorf("%w: %w", ErrSideTable, err)
	}
	group, i := nameInTable(index)
	for _, s := range all {
		if s.Group != group || s.Index != i {
			continue
		}
		for _, p := range s.Holders {
			if !p.Dead {
				bits += [...]uint64{0, word.Reader, word.Update, word.Write}[p.Mode]
			}
		}
		for _, p := range s.Waiters {
			if !p.Dead && p.Mode == rwulock.Write {
				bits |= word.Waiter // only the first registers
			}
		}
	}
	return bits, nil
}

// AutoRepairOptions adjusts [Map.AutoRepair]. The zero value is the default.
type AutoRepairOptions struct {
	// SaveDir is as in [RepairOptions].
	SaveDir string
	// Report, if set, is told of each repair, complete or not.
	Report func(*RepairReport, error)
}

// AutoRepair does what [Repair] does whenever a tracked writer is proven dead, within
// about 100 ms. It runs until ctx ends or m is closed, so give it a goroutine. The map must
// be from [OpenTracked]. Any number of processes may run it. It waits for a [Repair] to end.
//
// The proof needs some tracked process to have had the map open since before the death.
// There is none for a writer that is killed in the few instructions between changing the
// word and recording that. Both cases need [RepairOptions.Force], or a file that nobody has open.
func (m *Map) AutoRepair(ctx context.Context, o AutoRepairOptions) error {
	if m.tracker == nil {
		return fmt.Errorf("%w: only a map from OpenTracked can repair itself", errors.ErrUnsupported)
	}
	locks, err := newRepairer(RepairOptions{}).choose(m)
	if err != nil {
		return err
	}
	table := (*engine.Table)(m.Table())
	for seen := table.Orphans() - 1; err == nil; err = pause(ctx, 20*time.Millisecond) {
		if err := table.Refusal(); err != nil {
			return err
		}
		if now := table.Orphans(); now != seen {
			seen = now
			r := newRepairer(RepairOptions{SaveDir: o.SaveDir})
			r.m, r.table = m, m.Table()
			err := r.afterTracked(ctx, locks)
			if o.Report != nil && (err != nil || len(r.report.Locks) > 0) {
				o.Report(r.report, err)
			}
			if err != nil && pause(ctx, time.Second) == nil {
				seen-- // to try again, as when the disk was full
			}
		}
	}
	return err
}

// afterTracked is one round of AutoRepair.
func (r *repairer) afterTracked(ctx context.Context, locks []int) error {
	if !slices.ContainsFunc(locks, r.orphaned) {
		return nil
	}
	// A Repair that had sighted a dead hold would take the next, living one for it.
	if err := r.m.takeTurn(ctx, mapped.Shared, 5*r.Observation); err != nil {
		return err
	}
	err := r.reclaim(ctx, locks, nil)
	if err == nil && len(r.report.Locks) > 0 {
		err = r.finish(ctx, locks)
	}
	return errors.Join(err, r.closeSaveFile(), r.m.endTurn())
}
