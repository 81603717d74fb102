package compat

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// A tracker makes a table's holds behave as those of a plain word, which any goroutine
// can release by naming the segment and the mode. It keeps them by segment meanwhile.
type tracker struct {
	table    *locktable.Table
	segments *engine.Group
	global   engine.Lock
	held     []heldSegment
}

func newTracker(table *locktable.Table) (*tracker, error) {
	segments, err1 := (*engine.Table)(table).Group(SegmentGroup)
	global, err2 := (*engine.Table)(table).Find(rescue.GlobalGroup, 0)
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	return &tracker{table, segments, global, make([]heldSegment, segments.Locks)}, nil
}

func modeOf(hold uint64) rwulock.Mode {
	switch hold {
	case word.Reader:
		return rwulock.Read
	case word.Update:
		return rwulock.Update
	}
	return rwulock.Write
}

// acquire applies an op that may have to wait.
func (t *tracker) acquire(ctx context.Context, segment int, op *word.Op, limit timeout.Limit) error {
	if op.Drop == 0 {
		_, err := t.lock(ctx, segment, engine.Request{Mode: modeOf(op.Grant), Limit: limit})
		return err
	}
	return t.change(segment, op, func(h engine.Hold) error { return h.Upgrade(ctx, limit) })
}

// step applies an op without waiting.
func (t *tracker) step(segment int, op *word.Op) (ok bool, err error) {
	switch {
	case op.Drop == 0:
		return t.lock(context.Background(), segment, engine.Request{Mode: modeOf(op.Grant), Try: true})
	case op.Grant == 0:
		err = t.held[segment].unlock(op)
		return err == nil, err
	}
	err = t.change(segment, op, func(h engine.Hold) (err error) { ok, err = h.Try(op); return err })
	return ok, err
}

func (t *tracker) lock(ctx context.Context, segment int, r engine.Request) (ok bool, err error) {
	lock := t.segments.At(segment)
	h := lock.Quick(r.Mode)
	if !h.Taken() {
		h, err = lock.Acquire(ctx, r)
	}
	if h.Taken() {
		t.held[segment].put(h, r.Mode)
	}
	return h.Taken(), err
}

// change has a hold to itself while step applies op to it.
func (t *tracker) change(segment int, op *word.Op, step func(engine.Hold) error) error {
	if err := (*engine.Table)(t.table).Refusal(); err != nil && op.Grant > op.Drop {
		return fmt.Errorf("%s: %w", op.Name, err)
	}
	h, err := t.held[segment].take(op)
	if err == nil {
		err = step(h)
		t.held[segment].put(h, h.Mode())
	}
	return err
}

// A heldSegment has the holds of one segment that no call is working on.
type heldSegment struct {
	mu        sync.Mutex
	reads     []engine.Hold // any of which stands for any other
	exclusive engine.Hold
	// watched are the holds of the calls of Update and Write that are under way, and
	// downgraded those of them that have become read locks.
	watched, downgraded []engine.Hold
	wasRead             engine.Hold // the last read lock that was offered for an upgrade
}

func (s *heldSegment) put(h engine.Hold, mode rwulock.Mode) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case mode == rwulock.Read:
		if s.reads = append(s.reads, h); slices.Contains(s.watched, h) && !slices.Contains(s.downgraded, h) {
			s.downgraded = append(s.downgraded, h)
		}
	case mode != 0:
		s.exclusive = h
	}
}

// take removes a hold that has what op gives up.
func (s *heldSegment) take(op *word.Op) (h engine.Hold, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch n := len(s.reads); {
	case op.Drop == word.Reader && n > 0:
		if h, s.reads = s.reads[n-1], s.reads[:n-1]; op.Grant != 0 && !s.exclusive.Taken() {
			s.wasRead = h
		}
	case op.Drop != word.Reader && s.exclusive.Mode() == modeOf(op.Drop):
		h, s.exclusive = s.exclusive, engine.Hold{}
	default:
		err = fmt.Errorf("%s: %w through this tracked map", op.Name, rwulock.ErrNotHeld)
	}
	return h, err
}

func (s *heldSegment) unlock(op *word.Op) error {
	h, err := s.take(op)
	if err != nil {
		return err
	}
	return h.Release(modeOf(op.Drop))
}

// watch returns the update or write lock that the caller has just taken.
func (s *heldSegment) watch() engine.Hold {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watched = append(s.watched, s.exclusive)
	return s.exclusive
}

// unlockWatched releases what has become of h, and never a hold that someone else has
// taken since h was given up.
func (s *heldSegment) unlockWatched(h engine.Hold) error {
	s.mu.Lock()
	mode, err := s.becameOf(h)
	is := func(other engine.Hold) bool { return other == h }
	s.watched, s.downgraded = slices.DeleteFunc(s.watched, is), slices.DeleteFunc(s.downgraded, is)
	s.mu.Unlock()
	if err != nil {
		return err
	}
	return s.unlock(word.Unlock(word.Acquires[mode].Grant))
}

func (s *heldSegment) becameOf(h engine.Hold) (rwulock.Mode, error) {
	downgraded, upgraded := slices.Contains(s.downgraded, h), s.exclusive.Taken() && s.exclusive == s.wasRead
	switch {
	case !downgraded && s.exclusive == h, downgraded && upgraded && len(s.reads) == 0:
		return s.exclusive.Mode(), nil
	case !downgraded:
		return 0, fmt.Errorf("unlock: %w: the function has released it", rwulock.ErrNotHeld)
	case upgraded:
		return 0, errors.New("unlock: the function downgraded to a read lock, and one of several was upgraded since: none is released")
	}
	return rwulock.Read, nil
}
