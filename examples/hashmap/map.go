package main

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

const segments, slotsPerSegment = 4, 1024

var errFull = errors.New("the key's segment is full")

// A segment lies in the file as it is declared here. All zeros is empty and
// unlocked, so a new file needs no setting up and nobody has to go first.
type segment struct {
	lock    rwulock.Lock
	entries uint64
	_       [48]byte // the header gets a cache line to itself
	slots   [slotsPerSegment]slot
}

// A slot is filled first and marked as used last, which the atomic store ensures. So a
// writer that is killed leaves a whole entry or none.
type slot struct {
	key, value uint64
	used       atomic.Bool
}

// A hashMap maps numbers to numbers for all processes that open its file, and outlives
// any of them being killed.
type hashMap struct {
	segments *[segments]segment
	table    *locktable.Table
	halfway  func() // is called in the middle of each insert, to stage a kill there
}

func openMap(ctx context.Context, path string) (m *hashMap, err error) {
	m = &hashMap{halfway: func() {}}
	m.segments, m.table, err = locktable.Embed[[segments]segment](ctx, path, locktable.EmbedOptions{AllTracked: true, Repair: m.repair})
	return m, err
}

// repair runs under the write lock of a segment whose writer was killed. Only the count
// of entries can be wrong.
func (m *hashMap) repair(_ context.Context, name string) error {
	for i := range m.segments {
		if s := &m.segments[i]; m.table.Of(&s.lock).String() == name {
			s.entries = 0
			for j := range s.slots {
				if s.slots[j].used.Load() {
					s.entries++
				}
			}
		}
	}
	return nil
}

// close unmaps the segments too, so every other call must have returned.
func (m *hashMap) close() error { return m.table.Close() }

// get looks a key up under the read lock.
func (m *hashMap) get(ctx context.Context, key uint64) (value uint64, found bool, err error) {
	s := m.segmentFor(key)
	err = m.table.Of(&s.lock).Do(ctx, rwulock.Read, func(locktable.Hold) error {
		if at := s.search(key); at != nil && at.used.Load() {
			value, found = at.value, true
		}
		return nil
	})
	return value, found, err
}

// add adds n to a key's value, which starts at zero. It searches under the update
// lock, beside readers, and shuts them out only for the store. No writer can get in
// during the upgrade, so the slot that it found is still the right one.
func (m *hashMap) add(ctx context.Context, key, n uint64) error {
	s := m.segmentFor(key)
	return m.table.Of(&s.lock).Do(ctx, rwulock.Update, func(h locktable.Hold) error {
		at := s.search(key)
		if at == nil {
			return errFull
		}
		if err := h.Upgrade(ctx); err != nil {
			return err
		}
		if at.used.Load() {
			at.value += n
			return nil
		}
		at.key, at.value = key, n
		at.used.Store(true)
		m.halfway()
		s.entries++
		return nil
	})
}

// len counts the entries, a segment at a time.
func (m *hashMap) len(ctx context.Context) (n uint64, err error) {
	for i := 0; i < segments && err == nil; i++ {
		s := &m.segments[i]
		err = m.table.Of(&s.lock).Do(ctx, rwulock.Read, func(locktable.Hold) error { n += s.entries; return nil })
	}
	return n, err
}

func (m *hashMap) segmentFor(key uint64) *segment { return &m.segments[hash(key)%segments] }

// search returns the slot that has key or would get it, or nil if there is neither.
func (s *segment) search(key uint64) *slot {
	start := hash(key) / segments
	for i := range uint64(slotsPerSegment) {
		if at := &s.slots[(start+i)%slotsPerSegment]; !at.used.Load() || at.key == key {
			return at
		}
	}
	return nil
}

// hash is Fibonacci hashing. Unlike hash/maphash it is the same in every process.
func hash(key uint64) uint64 { return key * 0x9e3779b97f4a7c15 >> 32 }
