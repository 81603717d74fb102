package main

import (
	"context"
	"errors"
	"unsafe"

	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

const segments, slotsPerSegment = 4, 1024

var errFull = errors.New("the key's segment is full")

// A segment lies in the file as it is declared here. All zeros is empty and
// unlocked, so a new file needs no setting up and nobody has to go first.
type segment struct {
	lock  rwulock.Lock
	_     [56]byte // the lock gets a cache line to itself
	slots [slotsPerSegment]slot
}

type slot struct{ used, key, value uint64 }

// A hashMap maps numbers to numbers for all processes that open its file.
//
// A process that is killed under a lock leaves that segment locked. The recovery
// example shows the cure.
type hashMap struct {
	file     *offheap.File
	segments *[segments]segment
}

func openMap(path string) (*hashMap, error) {
	f, err := offheap.Create(path, int64(unsafe.Sizeof([segments]segment{})))
	if err != nil {
		return nil, err
	}
	// A mapping starts on a page boundary, and a segment holds no pointers.
	return &hashMap{f, (*[segments]segment)(unsafe.Pointer(&f.Bytes()[0]))}, nil
}

// close unmaps the locks too, so every other call must have returned.
func (m *hashMap) close() error { return m.file.Close() }

// get looks a key up under the read lock.
func (m *hashMap) get(ctx context.Context, key uint64) (value uint64, found bool, err error) {
	s := m.segmentFor(key)
	err = s.lock.Read(ctx, func() error {
		if at := s.search(key); at != nil && at.used != 0 {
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
	return s.lock.Update(ctx, func() error {
		at := s.search(key)
		if at == nil {
			return errFull
		}
		next := slot{used: 1, key: key, value: at.value + n}
		if err := s.lock.Upgrade(ctx); err != nil {
			return err
		}
		*at = next
		return nil
	})
}

func (m *hashMap) segmentFor(key uint64) *segment { return &m.segments[hash(key)%segments] }

// search returns the slot that has key or would get it, or nil if there is neither.
func (s *segment) search(key uint64) *slot {
	start := hash(key) / segments
	for i := range uint64(slotsPerSegment) {
		if at := &s.slots[(start+i)%slotsPerSegment]; at.used == 0 || at.key == key {
			return at
		}
	}
	return nil
}

// hash is Fibonacci hashing. Unlike hash/maphash it is the same in every process.
func hash(key uint64) uint64 { return key * 0x9e3779b97f4a7c15 >> 32 }
