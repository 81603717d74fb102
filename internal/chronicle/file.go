// Package chronicle reads and changes the bytes of a Chronicle Map 3 file: its
// header, tiers, slots, free lists and entries.
//
// It takes no lock. Each function says which one its caller must hold, and package
// compat does that. No content of the file can make it panic or loop.
package chronicle

import (
	"errors"
	"fmt"
	"io"
)

// Package compat exports and documents these.
var (
	ErrNotMap   = errors.New("not a Chronicle Map 3 file")
	ErrNotReady = errors.New("map is not ready")
	ErrDamaged  = errors.New("map is damaged")
	ErrNotFound = errors.New("key not found")
	ErrLength   = errors.New("wrong length")
	ErrTooLarge = errors.New("entry is too large")
	ErrFull     = errors.New("map is full")
)

// LengthError returns an ErrLength with both lengths.
func LengthError(got, want int) error {
	return fmt.Errorf("%w: %d bytes where %d are needed", ErrLength, got, want)
}

// Storage is an open file. What it has mapped stays mapped while a File is in use.
type Storage interface {
	io.ReaderAt
	Size() (int64, error)
	Map(off, n int64) ([]byte, error)
	Grow(size int64) error
	Sparse() bool
	Flush(mem []byte) error // writes part of what Map returned to the disk
}

// A File is a map's bytes in memory. It must not be copied after Init.
type File struct {
	Layout
	Mem     []byte // the file up to its extra tiers
	storage Storage
	extra   extraTiers
	sparse  bool
	// BeforeStore lets a test see the file as a kill at each store would leave it.
	BeforeStore func()
}

// Init maps a file whose layout has been read.
func (m *File) Init(s Storage, l *Layout) (err error) {
	m.Layout, m.storage, m.sparse = *l, s, s.Sparse()
	m.Mem, err = s.Map(0, l.BulksAt())
	return err
}

// Counters are a segment's own bookkeeping, summed over its tiers.
type Counters struct {
	Entries, Deleted int64
	Tiers            int
}

// Counters needs no lock, but is exact only under the segment's update lock.
func (m *File) Counters(segment int) (c Counters, err error) {
	err = m.guard(func() (err error) { c, err = m.sumCounters(segment); return err })
	return c, err
}

func (m *File) sumCounters(segment int) (c Counters, err error) {
	var t tier
	for m.begin(&t, segment); ; {
		mem, at := m.counters(&t)
		deleted := int64(load32(mem, at.deleted))
		c = Counters{c.Entries + int64(load32(mem, at.entries)) - deleted, c.Deleted + deleted, c.Tiers + 1}
		if more, err := m.advance(&t); !more {
			return c, err
		}
	}
}
