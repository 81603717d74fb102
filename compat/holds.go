package compat

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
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
		for _, index := range segments {
			if err := h.take(ctx, index); err != nil {
				return err
			}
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
	lock   func(rwulock.Locker, context.Context) error
	unlock func(rwulock.Locker) error
}{
	rwulock.Read:   {rwulock.Locker.ReadLock, rwulock.Locker.ReadUnlock},
	rwulock.Update: {rwulock.Locker.UpdateLock, rwulock.Locker.UpdateUnlock},
	rwulock.Write:  {rwulock.Locker.WriteLock, rwulock.Locker.WriteUnlock},
}

func (h *holds) take(ctx context.Context, index int) error {
	lock, err := h.locker(ctx, index)
	if err == nil {
		err = methodsOf[h.mode].lock(lock, ctx)
	}
	if err != nil {
		return h.name(index, err)
	}
	h.held = append(h.held, hold{index, lock})
	return nil
}

func (h *holds) locker(ctx context.Context, index int) (_ rwulock.Locker, err error) {
	if h.m.tracker == nil {
		return h.m.Segment(index)
	}
	if h.owner == nil {
		if h.owner, err = h.m.tracker.await(ctx, timeout.Limit{}); err != nil {
			return nil, err
		}
		h.owner.SetLimit(timeout.Limit{})
	}
	return h.owner.Lock(SegmentGroup, index)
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
