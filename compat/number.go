package compat

import (
	"context"
	"fmt"
	"slices"
)

// AddLong adds delta to key's value and returns the sum, which wraps around as in Java.
// An absent key is put with the value delta.
//
// The values must be Long, or a value interface of 8 bytes such as LongValue;
// otherwise, as for DoubleValue, the error is [ErrType]. The header does not say what is in a
// value interface of your own, which is taken for one integer. It holds the segment's lock and also changes the
// value atomically, so it loses nothing beside Java's compute, acquireContext or
// compareAndSwapValue. But LongValue's addAtomicValue is not atomic, despite its name,
// and outside acquireContext loses the changes of Go as it does those of Java.
func (m *Map) AddLong(ctx context.Context, key []byte, delta int64) (int64, error) {
	return m.add(ctx, key, m.wholeNumber(Long), delta)
}

// AddInteger is [Map.AddLong] for Integer, and for a value interface of 4 bytes such as IntValue.
func (m *Map) AddInteger(ctx context.Context, key []byte, delta int32) (int32, error) {
	sum, err := m.add(ctx, key, m.wholeNumber(Integer), int64(delta))
	return int32(sum), err
}

// CompareAndSwapLong gives key the value v if it has the value old, and reports whether it
// did. It is as safe beside Java as [Map.AddLong]. An absent key is [ErrNotFound].
func (m *Map) CompareAndSwapLong(ctx context.Context, key []byte, old, v int64) (bool, error) {
	return m.compareAndSwap(ctx, key, m.wholeNumber(Long), old, v)
}

// CompareAndSwapInteger is [Map.CompareAndSwapLong] for the values of [Map.AddInteger].
func (m *Map) CompareAndSwapInteger(ctx context.Context, key []byte, old, v int32) (bool, error) {
	return m.compareAndSwap(ctx, key, m.wholeNumber(Integer), int64(old), int64(v))
}

// A number is an integer within each value of a map, or the reason why there is none.
type number struct {
	offset, size int64
	err          error
}

// wholeNumber is for values that must be numbers of a form.
func (m *Map) wholeNumber(form Form) number {
	size := int64(8)
	if form == Integer {
		size = 4
	}
	if n, _ := m.data.ValueSize(); n != size || m.header.Value.Form != form && (!m.data.Flyweight() || m.header.Value.floating()) {
		return number{err: fmt.Errorf("%w: the values are of class %.200q, which is no integer of %d bytes", ErrType, m.header.Value.Class, size)}
	}
	return number{size: size}
}

func (t Type) floating() bool { return t.isValue("DoubleValue") || t.isValue("FloatValue") }

func (m *Map) add(ctx context.Context, key []byte, n number, delta int64) (sum int64, err error) {
	var w writer
	if err := w.beginNumber(ctx, m, key, n); err != nil {
		return 0, err
	}
	defer w.end(&err)
	var old int64
	if w.Found {
		old, err = w.changeNumber(ctx, n, func(was int64) int64 { return was + delta })
	} else {
		var room small
		size, _ := m.data.ValueSize()
		value := slices.Grow(room[:0], int(size))[:size]
		copy(value[n.offset:][:n.size], AppendLong(make([]byte, 0, 8), delta))
		err = w.put(ctx, key, value)
	}
	if err != nil {
		return 0, err
	}
	return old + delta, nil
}

func (m *Map) compareAndSwap(ctx context.Context, key []byte, n number, old, v int64) (swapped bool, err error) {
	var w writer
	if err := w.beginNumber(ctx, m, key, n); err != nil {
		return false, err
	}
	defer w.end(&err)
	if !w.Found {
		return false, ErrNotFound
	}
	was, err := w.changeNumber(ctx, n, func(was int64) int64 {
		if was == old {
			return v
		}
		return was
	})
	return err == nil && was == old, err
}

func (w *writer) beginNumber(ctx context.Context, m *Map, key []byte, n number) error {
	if n.err != nil {
		return n.err
	}
	return w.begin(ctx, m, key)
}

func (w *writer) changeNumber(ctx context.Context, n number, fn func(int64) int64) (old int64, err error) {
	if err := w.upgrade(ctx); err != nil {
		return 0, err
	}
	return w.s.m.data.ChangeNumber(&w.Old, w.Hash, n.offset, n.size, fn)
}
