package compat

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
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
		for _, index := range segments {
			if err := h.take(ctx, index); err != nil {
				return err
			}
		}
		return fn()
	}, h.releaseAll)
}

// holds is a set of segments held in one mode, by one goroutine at a time.
type holds struct {
	m    *Map
	mode rwulock.Mode
	held []int // ascending
}

func (h *holds) take(ctx context.Context, index int) error {
	s := h.m.segment(index)
	err := s.lock(ctx, word.Acquires[h.mode])
	if err == nil {
		h.held = append(h.held, index)
	}
	return err
}

// releaseBelow releases the segments whose index is less than end.
func (h *holds) releaseBelow(end int) (err error) {
	for ; len(h.held) > 0 && h.held[0] < end; h.held = h.held[1:] {
		s := h.m.segment(h.held[0])
		err = errors.Join(err, s.release(word.Unlock(word.Acquires[h.mode].Grant)))
	}
	return err
}

func (h *holds) releaseAll() error { return h.releaseBelow(h.m.header.Segments) }
