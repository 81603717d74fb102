package compat

import (
	"bytes"
	"context"
	"fmt"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/rwulock"
)

// Modify changes the bytes of key's value, whose length stays: what fn appends to a
// part of the value overwrites only that much of it. [Map.Compute] is for a value
// whose length may change, and [Map.AddLong] and its kin are for a LongValue or
// IntValue, which Java changes without a lock.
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
		value := bytes.Clone(e.Value())
		if err := fn(value); err != nil {
			return err
		}
		if err := s.Upgrade(ctx); err != nil {
			return err
		}
		m.data.Store(&e, hash, value)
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
		values := make([][]byte, len(keys))
		for i := range entries {
			if values[i] = bytes.Clone(entries[i].Value()); values[i] == nil {
				return fmt.Errorf("keys[%d]: %w", i, ErrNotFound)
			}
		}
		if err := fn(values); err != nil {
			return err
		}
		for i, value := range values {
			if err := checkLength(value, &entries[i]); err != nil {
				return fmt.Errorf("values[%d]: %w", i, err)
			}
		}
		for i := range entries {
			m.data.Store(&entries[i], m.data.Hash(entries[i].Key), values[i])
		}
		return nil
	})
}

func checkLength(value []byte, e *chronicle.Entry) error {
	if len(value) != len(e.Value()) {
		return chronicle.LengthError(len(value), len(e.Value()))
	}
	return nil
}

func (m *Map) checkChangeable() error {
	if m.header.Replicated {
		return chronicle.ErrReplicated
	}
	return nil
}
