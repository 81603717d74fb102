package compat

import (
	"context"
	"errors"
	"iter"
	"runtime"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

// Get appends the value of key to dst, under the read lock of its segment. It
// allocates nothing if dst has room. On an error, such as [ErrNotFound], it
// returns dst as it was.
func (m *Map) Get(ctx context.Context, key, dst []byte) ([]byte, error) {
	// This is View spelled out, making a Segment only if the lock is not free.
	hash := m.data.Hash(key)
	index := m.data.SegmentOf(hash)
	if m.tracker != nil {
		return m.getTracked(ctx, index, hash, key, dst)
	}
	lock := word.In(m.data.Mem, m.data.SegmentAt(index))
	if !alone(m.gate, lock, &word.ReadLock) {
		s := m.segment(index)
		if err := s.lockSlow(ctx, &word.ReadLock); err != nil {
			return dst, err
		}
	}
	var e chronicle.Entry
	result := dst
	err := m.find(index, hash, key, &e)
	if err == nil {
		result = append(dst, e.Value()...)
	}
	if !alone(m.gate, lock, &word.ReadUnlock) {
		s := m.segment(index)
		if released := s.releaseSlow(&word.ReadUnlock); released != nil {
			return dst, errors.Join(err, released)
		}
	}
	return result, err
}

// getTracked keeps its own hold, where a Segment would have to file it.
func (m *Map) getTracked(ctx context.Context, index int, hash uint64, key, dst []byte) (result []byte, err error) {
	lock := m.tracker.segments.At(index)
	h := lock.Quick(rwulock.Read)
	if !h.Taken() {
		if h, err = lock.Acquire(ctx, engine.Request{Mode: rwulock.Read}); err != nil {
			return dst, segmentError(index, err)
		}
	}
	var e chronicle.Entry
	if result, err = dst, m.find(index, hash, key, &e); err == nil {
		result = append(dst, e.Value()...)
	}
	runtime.KeepAlive(m) // h keeps only the side table's mapping of the file
	if released := h.Release(rwulock.Read); released != nil {
		return dst, errors.Join(err, segmentError(index, released))
	}
	return result, err
}

// View is [Map.Get] without the copy: it calls fn under the read lock, and returns
// its error. The value is the file's own memory, which fn must not change or keep.
func (m *Map) View(ctx context.Context, key []byte, fn func(value []byte) error) error {
	hash := m.data.Hash(key)
	s := m.segment(m.data.SegmentOf(hash))
	return s.Read(ctx, func() error {
		var e chronicle.Entry
		if err := m.find(s.index, hash, key, &e); err != nil {
			return err
		}
		return fn(e.Value())
	})
}

// ViewKeys is [Map.View] for several keys at one instant. It locks their segments
// as [Map.Hold] does. values[i] belongs to keys[i], and is nil if that is absent.
func (m *Map) ViewKeys(ctx context.Context, keys [][]byte, fn func(values [][]byte) error) error {
	return m.holdKeys(ctx, rwulock.Read, keys, func(entries []chronicle.Entry) error {
		values := make([][]byte, len(keys))
		for i := range entries {
			values[i] = entries[i].Value()
		}
		return fn(values)
	})
}

// holdKeys calls fn with the entries of keys, of which the absent ones are zero.
func (m *Map) holdKeys(ctx context.Context, mode rwulock.Mode, keys [][]byte, fn func([]chronicle.Entry) error) error {
	segments := make([]int, len(keys))
	for i, key := range keys {
		segments[i] = m.data.SegmentOf(m.data.Hash(key))
	}
	return m.Hold(ctx, mode, segments, func() error {
		entries := make([]chronicle.Entry, len(keys))
		for i, key := range keys {
			if err := m.find(segments[i], m.data.Hash(key), key, &entries[i]); errors.Is(err, ErrNotFound) {
				entries[i] = chronicle.Entry{}
			} else if err != nil {
				return err
			}
		}
		return fn(entries)
	})
}

// All ranges over the map, one segment after another as by [Segment.All]. It is
// therefore not a picture of one instant; [Map.Snapshot] is.
//
// A segment that is stuck or damaged yields an error that names it, and the loop
// may go on to the next. It ends after an error that would only recur, such as that
// of ctx.
func (m *Map) All(ctx context.Context) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for index := range m.header.Segments {
			if err := m.checkWalkable(ctx); err != nil {
				yield(Entry{}, err)
				return
			}
			s := m.segment(index)
			for e, err := range s.All(ctx) {
				if !yield(e, err) || err != nil && ctx.Err() != nil {
					return
				}
			}
		}
	}
}

func (m *Map) checkWalkable(ctx context.Context) error {
	switch {
	case m.file.Closed():
		return offheap.ErrClosed
	case m.readOnly():
		return offheap.ErrReadOnly
	case m.data.Unreadable != nil:
		return m.data.Unreadable
	}
	return ctx.Err()
}

// Len counts the entries, reading the counters of one segment after another under
// its update lock. [Segment.Counters] needs no lock.
func (m *Map) Len(ctx context.Context) (int64, error) {
	var n int64
	for index := range m.header.Segments {
		s := m.segment(index)
		if err := s.Update(ctx, func() error {
			c, err := s.Counters()
			n += c.Entries
			return err
		}); err != nil {
			return 0, err
		}
	}
	return n, nil
}
