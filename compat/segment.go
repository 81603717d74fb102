package compat

import (
	"context"
	"fmt"
	"iter"
	"runtime"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

// A Segment is one lock of a [Map] and the entries that it guards. It is a
// [rwulock.Locker], and the very lock that Java's queryContext takes.
//
// It has no state of its own: goroutines may share one, and a hold taken through
// one Segment can be released through another of the same Map and index. JVMs spin
// while they wait and give up after 60 s, so keep holds short.
type Segment struct {
	handle wait.Handle
	m      *Map
	index  int
}

// Segment returns the segment with an index from 0 to Header().Segments-1. Any
// other is [rwulock.ErrOutOfRange].
func (m *Map) Segment(index int) (*Segment, error) {
	if err := m.checkIndex(index); err != nil {
		return nil, err
	}
	s := m.segment(index)
	return &s, nil
}

// SegmentFor returns the segment that holds key, or would hold it.
func (m *Map) SegmentFor(key []byte) *Segment {
	s := m.segment(m.data.SegmentOf(m.data.Hash(key)))
	return &s
}

func (m *Map) segment(index int) Segment {
	return Segment{wait.Handle{Word: word.In(m.data.Mem, m.data.SegmentAt(index)), Gate: m.gate}, m, index}
}

func (m *Map) checkIndex(index int) error {
	if index < 0 || index >= m.header.Segments {
		return fmt.Errorf("segment %d of a map with %d: %w", index, m.header.Segments, rwulock.ErrOutOfRange)
	}
	return nil
}

func segmentError(index int, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("segment %d: %w", index, err)
}

// find sets e to the entry of a key. The caller holds a lock on the segment.
func (m *Map) find(segment int, hash uint64, key []byte, e *chronicle.Entry) error {
	return entryError(segment, m.data.Find(segment, hash, key, e))
}

// entryError names the segment, unless the error only says that a key is absent.
func entryError(index int, err error) error {
	if err == nil || err == ErrNotFound { //nolint:errorlint // it comes bare, and often
		return err
	}
	return segmentError(index, err)
}

// Index returns what Java calls segmentIndex.
func (s *Segment) Index() int { return s.index }

// Offset returns where in the file the segment's lock word lies.
func (s *Segment) Offset() int64 { return s.m.data.SegmentAt(s.index) }

// Counters are a segment's own bookkeeping.
type Counters struct {
	Entries int64 // as Java's size counts them
	Deleted int64 // entries that a replicated map keeps after their removal
	Tiers   int   // one, and more once the segment has overflowed
}

// Counters takes no lock, and works on a read-only map. The numbers are exact if
// the caller holds the update or write lock.
func (s *Segment) Counters() (Counters, error) {
	defer runtime.KeepAlive(s)
	if s.m.file.Closed() {
		return Counters{}, segmentError(s.index, offheap.ErrClosed)
	}
	c, err := s.m.data.Counters(s.index)
	return Counters(c), segmentError(s.index, err)
}

// Find is [Map.View] for a caller that already holds a lock on s, in any mode. The
// result is the file's own memory: do not change it, nor use it after the release.
//
// It fails with [rwulock.ErrNotHeld] if nobody holds s, and with
// [rwulock.ErrOutOfRange] for a key of another segment.
func (s *Segment) Find(key []byte) ([]byte, error) {
	defer runtime.KeepAlive(s)
	var e chronicle.Entry
	state := s.State()
	if _, err := s.findHeld(key, state.Readers() > 0 || state.UpdateLocked() || state.WriteLocked(), &e); err != nil {
		return nil, err
	}
	return e.Value(), nil
}

// Replace is [Map.Modify] for a caller that already holds the write lock on s. It
// fails as [Segment.Find] does, and with [ErrLength] for a value of another length.
func (s *Segment) Replace(key, value []byte) error {
	defer runtime.KeepAlive(s)
	if err := s.m.checkChangeable(); err != nil {
		return err
	}
	var e chronicle.Entry
	hash, err := s.findHeld(key, s.State().WriteLocked(), &e)
	if err != nil {
		return err
	}
	if len(value) != len(e.Value()) {
		return chronicle.LengthError(len(value), len(e.Value()))
	}
	if err := s.m.data.Back(&e); err != nil {
		return err
	}
	s.m.data.Store(&e, hash, nil, value)
	return nil
}

func (s *Segment) findHeld(key []byte, held bool, e *chronicle.Entry) (hash uint64, err error) {
	hash = s.m.data.Hash(key)
	switch home := s.m.data.SegmentOf(hash); {
	case s.m.file.Closed():
		err = offheap.ErrClosed
	case s.m.readOnly():
		err = offheap.ErrReadOnly
	case home != s.index:
		err = fmt.Errorf("the key belongs to segment %d: %w", home, rwulock.ErrOutOfRange)
	case !held:
		err = rwulock.ErrNotHeld
	default:
		return hash, s.m.find(s.index, hash, key, e)
	}
	return hash, segmentError(s.index, err)
}

// An Entry is a key and its value in the file's own memory. Do not change them,
// nor use them after the loop body that they were given to.
type Entry struct{ Key, Value []byte }

// All ranges over the entries of s in no particular order. Like Java it holds the
// update lock throughout, so lookups go on and changes wait. It releases the lock
// on break and on panic too. An error is yielded last, with an empty Entry.
func (s *Segment) All(ctx context.Context) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		more := true
		err := s.Update(ctx, func() error {
			return segmentError(s.index, s.m.data.Walk(s.index, func(key, value []byte) bool {
				more = yield(Entry{key, value}, nil)
				return more
			}))
		})
		if err != nil && more {
			yield(Entry{}, err)
		}
	}
}

// Peek is [Segment.All] without the lock, for a file that cannot be written: it works on a
// map from [OpenReadOnly]. If anyone is writing to the segment, entries can be missing,
// doubled or half written, and can change under the caller.
func (s *Segment) Peek() iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		defer runtime.KeepAlive(s)
		err := offheap.ErrClosed
		if !s.m.file.Closed() {
			err = s.m.data.Walk(s.index, func(key, value []byte) bool { return yield(Entry{key, value}, nil) })
		}
		if err != nil {
			yield(Entry{}, segmentError(s.index, err))
		}
	}
}
