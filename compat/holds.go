package compat

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

// Hold calls fn while it holds several segments in one mode, and releases them
// even if fn panics. It takes each once, in ascending order, as Chronicle advises:
// no two parties that keep to that order can deadlock. If one cannot be had, the
// others are released and fn is not called.
//
// Under them fn may call [Segment.Find] and [Segment.Replace]. It must not
// upgrade, downgrade or release them.
func (m *Map) Hold(ctx context.Context, mode rwulock.Mode, segments []int, fn func() error) error {
	if mode < rwulock.Read || mode > rwulock.Write {
		return fmt.Errorf("hold segments: unknown lock mode %v", mode)
	}
	segments = slices.Compact(slices.Sorted(slices.Values(segments)))
	for _, index := range segments {
		if err := m.checkIndex(index); err != nil {
			return err
		}
	}
	h := holds{m: m, mode: mode}
	return wait.Holding(func() error {
		if err := h.begin(ctx, segments); err != nil {
			return err
		}
		return fn()
	}, h.releaseAll)
}

// holds is a set of segments held in one mode, by one goroutine at a time. In a
// tracked map they share one owner, however many they are.
type holds struct {
	m     *Map
	mode  rwulock.Mode
	held  []hold // ascending
	owner *locktable.Owner
}

type hold struct {
	index int
	lock  rwulock.Locker
}

var methodsOf = [...]struct {
	try    func(rwulock.Locker) (bool, error)
	lock   func(rwulock.Locker, context.Context) error
	unlock func(rwulock.Locker) error
}{
	rwulock.Read:   {rwulock.Locker.TryReadLock, rwulock.Locker.ReadLock, rwulock.Locker.ReadUnlock},
	rwulock.Update: {rwulock.Locker.TryUpdateLock, rwulock.Locker.UpdateLock, rwulock.Locker.UpdateUnlock},
	rwulock.Write:  {rwulock.Locker.TryWriteLock, rwulock.Locker.WriteLock, rwulock.Locker.WriteUnlock},
}

// begin takes the first segments. In a tracked map it takes all at once or else goes
// through the lobby with none, since holding some would keep an owner.
func (h *holds) begin(ctx context.Context, segments []int) error {
	if len(segments) == 0 {
		return nil
	}
	r := request{holding: holding{segments[0], h.mode}, wanted: h.mode.String() + " lock"}
	r.wait = func(ctx context.Context, o *locktable.Owner) error {
		h.owner = o
		for _, r.segment = range segments {
			if err := h.await(ctx, r.segment); err != nil {
				return err
			}
		}
		return nil
	}
	if h.m.tracker == nil {
		return r.wait(ctx, nil)
	}
	r.try = func() (ok bool, err error) {
		if h.owner, err = h.m.tracker.borrow(); err != nil {
			return false, err
		}
		h.owner.SetLimit(r.limit)
		for _, r.segment = range segments {
			if ok, err := h.try(r.segment); !ok {
				return false, errors.Join(err, h.releaseAll())
			}
		}
		return true, nil
	}
	ok, err := r.try()
	if !settled(ok, err) {
		err = h.m.await(ctx, &r)
	}
	return h.name(r.segment, err)
}

// take adds a segment after begin.
func (h *holds) take(ctx context.Context, index int) error { return h.name(index, h.await(ctx, index)) }

func (h *holds) try(index int) (ok bool, err error) {
	lock, err := h.locker(index)
	if err == nil {
		ok, err = methodsOf[h.mode].try(lock)
	}
	if ok {
		h.held = append(h.held, hold{index, lock})
	}
	return ok, err
}

func (h *holds) await(ctx context.Context, index int) error {
	lock, err := h.locker(index)
	if err == nil {
		err = methodsOf[h.mode].lock(lock, ctx)
	}
	if err == nil {
		h.held = append(h.held, hold{index, lock})
	}
	return err
}

func (h *holds) locker(index int) (rwulock.Locker, error) {
	if h.m.tracker == nil {
		return h.m.Segment(index)
	}
	return h.owner.LockAt(SegmentGroup, index)
}

// name words a table's errors as a Segment does its own.
func (h *holds) name(index int, err error) error {
	if h.m.tracker == nil {
		return err
	}
	return segmentError(index, err)
}

// releaseBelow releases the segments whose index is less than end.
func (h *holds) releaseBelow(end int) (err error) {
	for ; len(h.held) > 0 && h.held[0].index < end; h.held = h.held[1:] {
		err = errors.Join(err, h.name(h.held[0].index, methodsOf[h.mode].unlock(h.held[0].lock)))
	}
	return err
}

func (h *holds) releaseAll() error {
	err := h.releaseBelow(h.m.header.Segments)
	switch {
	case h.owner == nil:
	case err != nil: // it may still have a note on a broken word
		_ = h.owner.Close()
	default:
		h.m.tracker.retire(h.owner)
	}
	h.owner = nil
	return err
}
