package compat

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// Put gives key a value, whether or not it has one. It allocates nothing.
//
// Like Java it inserts under the update lock, beside readers, and upgrades to replace
// a value. A segment that has no room gets another tier, under the global lock. If the file
// has none to spare it grows, but not while a JVM has it open: see [Map.Grow].
//
// A Put that fails has changed no entry. Its errors include [ErrLength] for a key or
// value of the wrong fixed size, [ErrTooLarge], [ErrFull], and [errors.ErrUnsupported]
// for a replicated map. The bytes are not checked against their Java type; a
// [Typed] map does that.
func (m *Map) Put(ctx context.Context, key, value []byte) (err error) {
	var w writer
	if err := w.begin(ctx, m, key); err != nil {
		return err
	}
	defer w.end(&err)
	return w.put(ctx, key, value)
}

// PutIfAbsent is [Map.Put] for a key that has no value. It reports whether it stored this one.
func (m *Map) PutIfAbsent(ctx context.Context, key, value []byte) (stored bool, err error) {
	var w writer
	if err := w.begin(ctx, m, key); err != nil {
		return false, err
	}
	defer w.end(&err)
	if w.Found {
		return false, nil
	}
	err = w.put(ctx, key, value)
	return err == nil, err
}

// Remove removes key's entry, or fails with [ErrNotFound].
func (m *Map) Remove(ctx context.Context, key []byte) (err error) {
	var w writer
	if err := w.begin(ctx, m, key); err != nil {
		return err
	}
	defer w.end(&err)
	if !w.Found {
		return ErrNotFound
	}
	return w.remove(ctx)
}

// Compute gives key the value that fn returns, of any length, or removes its entry if
// fn does not keep it. Nobody else changes the entry in between.
//
// It calls fn once, under the update lock, with a copy of the value that fn may change
// and return. If fn fails or panics, or the value cannot be stored as by [Map.Put], the
// entry is as it was.
//
// Of a value interface it stores only the bytes that have changed, as [Map.Modify] does.
func (m *Map) Compute(ctx context.Context, key []byte, fn func(old []byte, found bool) (value []byte, keep bool, err error)) (err error) {
	var w writer
	if err := w.begin(ctx, m, key); err != nil {
		return err
	}
	defer w.end(&err)
	var old []byte
	if w.Found {
		old = bytes.Clone(w.Old.Value())
		w.Was = m.pristine(old)
	}
	switch value, keep, err := fn(old, w.Found); {
	case err != nil:
		return err
	case keep:
		return w.put(ctx, key, value)
	case w.Found:
		return w.remove(ctx)
	}
	return nil
}

// A writer has a key looked up under the update lock of its segment.
type writer struct {
	chronicle.Write
	s Segment
	// A tracked map's writer keeps its own hold, where a Segment would have to file it.
	hold engine.Hold
	mode rwulock.Mode
}

func (w *writer) begin(ctx context.Context, m *Map, key []byte) error {
	if err := m.data.CheckWritable(); err != nil {
		return err
	}
	if err := m.data.CheckKey(key); err != nil {
		return err
	}
	w.Hash = m.data.Hash(key)
	w.Segment = m.data.SegmentOf(w.Hash)
	w.s = m.segment(w.Segment)
	if err := w.lock(ctx); err != nil {
		return err
	}
	if err := m.data.Locate(&w.Write, key); err != nil {
		return errors.Join(segmentError(w.Segment, err), w.unlock())
	}
	return nil
}

func (w *writer) lock(ctx context.Context) (err error) {
	if w.s.m.tracker == nil {
		return w.s.UpdateLock(ctx)
	}
	l := w.s.m.tracker.segments.At(w.Segment)
	if w.hold, w.mode = l.Quick(rwulock.Update), rwulock.Update; !w.hold.Taken() {
		w.hold, err = l.Acquire(ctx, engine.Request{Mode: rwulock.Update})
	}
	return segmentError(w.Segment, err)
}

func (w *writer) upgrade(ctx context.Context) error {
	if !w.hold.Taken() {
		return w.s.Upgrade(ctx)
	}
	w.mode = rwulock.Write
	err := w.hold.Upgrade(ctx, timeout.Limit{})
	if err != nil {
		w.mode = w.hold.Mode()
	}
	return segmentError(w.Segment, err)
}

func (w *writer) unlock() error {
	switch {
	case !w.hold.Taken():
		return w.s.unlockExclusive()
	case w.mode == 0: // the word was reset under it
		return nil
	}
	return segmentError(w.Segment, w.hold.Release(w.mode))
}

// end releases the lock, and adds a failure of that to *err.
func (w *writer) end(err *error) {
	if released := w.unlock(); released != nil {
		*err = errors.Join(*err, released)
	}
}

func (w *writer) put(ctx context.Context, key, value []byte) error {
	data := &w.s.m.data
	if err := data.Plan(&w.Write, len(value)); err != nil {
		if err := w.makeRoom(ctx, len(value), err); err != nil {
			return segmentError(w.Segment, err)
		}
	}
	if w.Found {
		if err := w.upgrade(ctx); err != nil {
			return err
		}
	}
	data.Commit(&w.Write, key, value)
	return nil
}

// makeRoom adds a tier, if that is why the plan failed, and plans again.
func (w *writer) makeRoom(ctx context.Context, n int, cause error) error {
	if !errors.Is(cause, chronicle.ErrNoRoom) {
		return cause
	}
	m := w.s.m
	if err := m.addTier(ctx, w.Segment); err != nil {
		return err
	}
	err := m.data.Plan(&w.Write, n)
	if errors.Is(err, chronicle.ErrNoRoom) {
		return fmt.Errorf("%w: it does not fit into an empty tier", ErrTooLarge)
	}
	return err
}

// holdGlobal calls fn under the global lock, which is taken after a segment's.
func (m *Map) holdGlobal(ctx context.Context, fn func() error) error {
	var unlock func() error
	var err error
	if m.tracker != nil {
		var h engine.Hold
		h, err = m.tracker.global.Acquire(ctx, engine.Request{Mode: rwulock.Write})
		unlock = h.Unlock
	} else {
		var global *rwulock.Handle
		if global, err = m.GlobalLock(); err == nil {
			unlock, err = global.WriteUnlock, global.WriteLock(ctx)
		}
	}
	if err != nil {
		return fmt.Errorf("global lock: %w", err)
	}
	return wait.Holding(fn, unlock)
}

func (w *writer) remove(ctx context.Context) error {
	if err := w.upgrade(ctx); err != nil {
		return err
	}
	return segmentError(w.Segment, w.s.m.data.Remove(&w.Write))
}
