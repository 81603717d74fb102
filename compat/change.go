package compat

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/rwulock"
)

// Modify changes the bytes of key's value, whose length stays: what fn appends to a
// part of the value overwrites only that much of it. An append that runs past its end
// fails with [ErrLength], unless it is so long that Go moves it elsewhere, and nothing is
// changed. [Map.Compute] is for a value whose length may change.
//
// Java changes a value interface without a lock. Only the bytes that fn has changed are
// stored there, so Java loses nothing in other fields. For a field that both change, use
// [Map.AddLong] and its kin.
//
// It calls fn with a copy of the value under the update lock, beside readers. If fn
// returns nil, it upgrades, writes the copy back and renews the entry's checksum.
// If fn fails or panics, or the upgrade fails, the entry is as it was.
//
// A replicated map is refused with [errors.ErrUnsupported], since its other nodes would
// not learn of the change.
func (m *Map) Modify(ctx context.Context, key []byte, fn func(value []byte) error) error {
	if err := m.checkChangeable(); err != nil {
		return err
	}
	hash := m.data.Hash(key)
	s := m.segment(m.data.SegmentOf(hash))
	return s.Update(ctx, func() error {
		var e chronicle.Entry
		if err := m.find(s.index, hash, key, &e); err != nil {
			return err
		}
		d := m.newDraft(&e)
		if err := fn(d.value); err != nil {
			return err
		}
		if err := cmp.Or(d.check(d.value), m.data.Back(&e)); err != nil {
			return err
		}
		if err := s.Upgrade(ctx); err != nil {
			return err
		}
		m.data.Store(&e, hash, d.was, d.value)
		return nil
	})
}

// ModifyKeys is [Map.Modify] for several keys at once: all change or none does.
// values[i] is a copy of the value of keys[i], which fn may change or replace with
// one of the same length. An absent key fails the call with [ErrNotFound], and of a
// key given twice the last value is kept.
//
// It holds write locks from the start, taken as by [Map.Hold], because upgrading
// one segment while holding a later one could deadlock with a JVM.
func (m *Map) ModifyKeys(ctx context.Context, keys [][]byte, fn func(values [][]byte) error) error {
	if err := m.checkChangeable(); err != nil {
		return err
	}
	return m.holdKeys(ctx, rwulock.Write, keys, func(entries []chronicle.Entry) error {
		values, drafts := make([][]byte, len(keys)), make([]draft, len(keys))
		for i := range entries {
			if entries[i].Value() == nil {
				return fmt.Errorf("keys[%d]: %w", i, ErrNotFound)
			}
			drafts[i] = m.newDraft(&entries[i])
			values[i] = drafts[i].value
		}
		if err := fn(values); err != nil {
			return err
		}
		for i, value := range values {
			if err := cmp.Or(drafts[i].check(value), m.data.Back(&entries[i])); err != nil {
				return fmt.Errorf("values[%d]: %w", i, err)
			}
		}
		stored := map[string]bool{}
		for i, key := range slices.Backward(keys) {
			if !stored[string(key)] {
				stored[string(key)] = true
				m.data.Store(&entries[i], m.data.Hash(key), drafts[i].was, values[i])
			}
		}
		return nil
	})
}

// A draft is a copy of a value for a caller to change. It is followed by spare capacity
// that begins with a fence, which an append past its end overwrites.
type draft struct{ value, was []byte }

const fence = "\xf5\xc1\xfe\xf7\xc0\xfb\xf9\xfd" // bytes that no text has

func (m *Map) newDraft(e *chronicle.Entry) draft {
	n, spare := len(e.Value()), 64
	if _, constant := m.data.ValueSize(); !constant {
		spare = max(n, 1024)
	}
	value := append(append(make([]byte, 0, n+spare), e.Value()...), fence...)[:n]
	return draft{value, m.pristine(value)}
}

// pristine keeps what a copy of a value was, if Java may change the value meanwhile.
func (m *Map) pristine(value []byte) []byte {
	if !m.data.Flyweight() {
		return nil
	}
	return bytes.Clone(value)
}

// check refuses a result that is not of the draft's length.
func (d draft) check(result []byte) error {
	n := len(d.value)
	if len(result) != n {
		return chronicle.LengthError(len(result), n)
	}
	if string(d.value[n:n+len(fence)]) != fence {
		return fmt.Errorf("%w: the function has appended past the end of the value's %d bytes", ErrLength, n)
	}
	return nil
}

func (m *Map) checkChangeable() error {
	if m.header.Replicated {
		return chronicle.ErrReplicated
	}
	return nil
}
