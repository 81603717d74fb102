package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/mapped"
)

// readMap is onMap for a command that only reads. If the map itself may not be written,
// as a backup often may not, fn gets it read-only.
func (a *app) readMap(ctx context.Context, o mapFlags, fn func(m *compat.Map, locked bool) error) error {
	opened := false
	err := a.onMap(ctx, o, func(m *compat.Map) error {
		opened = true
		return fn(m, true)
	})
	if opened || !mapped.Unwritable(err) || errors.Is(err, compat.ErrSideTable) {
		return err
	}
	opening, cancel := a.opening(ctx, 0)
	defer cancel()
	m, err := compat.OpenReadOnly(opening, a.path)
	if err != nil {
		return err
	}
	a.warn(ctx, a.path+" cannot be written, so it is read without locks: if anyone is changing it, entries may be wrong")
	return errors.Join(fn(m, false), m.Close())
}

// peekSegment copies a segment without its lock, until a second look agrees and no writer
// is seen. It gives up soon, since a lock that was copied into a backup never goes.
func peekSegment(ctx context.Context, s *compat.Segment) (entries []compat.Entry, err error) {
	for range 20 {
		entries, err = collect(s.Peek())
		if !s.State().WriteLocked() && stillHas(s, entries, err != nil) {
			return entries, err
		}
		if time.Sleep(time.Millisecond); ctx.Err() != nil {
			break
		}
	}
	return entries, exitError{exitBadFile, fmt.Errorf("segment %d is write-locked or keeps changing, so an entry may be half written", s.Index())}
}

// stillHas compares in place, which spares a second copy. damaged says whether an error ended the first.
func stillHas(s *compat.Segment, entries []compat.Entry, damaged bool) bool {
	for e, err := range s.Peek() {
		if err != nil {
			return damaged && len(entries) == 0
		}
		if len(entries) == 0 || !bytes.Equal(e.Key, entries[0].Key) || !bytes.Equal(e.Value, entries[0].Value) {
			return false
		}
		entries = entries[1:]
	}
	return !damaged && len(entries) == 0
}
