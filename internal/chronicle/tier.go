package chronicle

import (
	"fmt"
	"sort"
	"sync"
	"sync/atomic"
)

// A segment is a chain of tiers, each a small hash table with its entries.
type tier struct {
	mem   []byte
	at    int64  // in the file
	index uint64 // counted from one, through the first tiers and then the extra ones
}

// counterOffsets places a tier's counters: the index of the next tier, or zero; its
// entries; those among them that are marked deleted; and the chunk at which the
// search for room begins, which has 32 bits in a first tier and 64 in the others.
type counterOffsets struct{ next, entries, deleted, lowestFree int64 }

// Only an extra tier has these among its counters.
const (
	nextField    = 0
	prevField    = 8
	segmentField = 24 // 32 bits
	numberField  = 28 // 32 bits: its place in the chain
)

// counters returns a first tier's segment header, or an extra tier's own counters.
func (m *File) counters(t *tier) ([]byte, counterOffsets) {
	if t.index <= uint64(m.Segments) {
		return m.Mem[m.SegmentAt(int(t.index-1)):], counterOffsets{16, 8, 24, 12}
	}
	return t.mem[m.CountersAt:], counterOffsets{nextField, 32, 36, 16}
}

// begin moves t to the first tier of a segment.
func (m *File) begin(t *tier, segment int) {
	at := m.TierAt(segment)
	t.mem, t.at, t.index = m.Mem[at:at+m.TierSize], at, uint64(segment)+1
}

// advance moves t to the next tier of its chain, if there is one.
func (m *File) advance(t *tier) (bool, error) {
	counters, at := m.counters(t)
	next := load64(counters, at.next)
	if next == 0 {
		return false, nil
	}
	// Java hands tiers out in ascending order and never frees one. Insisting on that
	// rules out cycles.
	if next <= max(t.index, uint64(m.Segments)) || next > maxBytes/uint64(m.TierSize) {
		return false, fmt.Errorf("%w: its chain of tiers cannot go on to tier %d", ErrDamaged, next)
	}
	err := m.seek(t, next)
	return err == nil, err
}

// seek moves t to an extra tier, or leaves it where it is.
func (m *File) seek(t *tier, index uint64) error {
	extra := int64(index) - int64(m.Segments) - 1
	bulk := extra / m.tiersInBulk
	r, err := m.extraRegion(bulk)
	if err != nil {
		return err
	}
	off := (bulk-r.first)*m.BulkSize + m.bulkTiersAt + extra%m.tiersInBulk*m.TierSize
	t.mem, t.at, t.index = r.mem[off:off+m.TierSize], m.BulksAt()+r.first*m.BulkSize+off, index
	return nil
}

// extraTiers is the part of the file that JVMs append to, mapped as it is reached.
type extraTiers struct {
	growing sync.Mutex
	regions atomic.Pointer[[]region] // ascending and without gaps
}

// A region is the bulks from first up to end.
type region struct {
	first, end int64
	mem        []byte
}

func (e *extraTiers) load() (regions []region, end int64) {
	if p := e.regions.Load(); p != nil {
		return *p, (*p)[len(*p)-1].end
	}
	return nil, 0
}

func (m *File) extraRegion(bulk int64) (*region, error) {
	regions, end := m.extra.load()
	if bulk >= end {
		if err := m.mapBulks(bulk); err != nil {
			return nil, err
		}
		regions, _ = m.extra.load()
	}
	return &regions[sort.Search(len(regions), func(i int) bool { return bulk < regions[i].end })], nil
}

// mapBulks maps the rest of the file, which must include the given bulk.
func (m *File) mapBulks(bulk int64) error {
	m.extra.growing.Lock()
	defer m.extra.growing.Unlock()
	regions, first := m.extra.load()
	if bulk < first {
		return nil
	}
	size, err := m.storage.Size()
	if err != nil {
		return err
	}
	end := (size - m.BulksAt()) / m.BulkSize
	if bulk >= end {
		return fmt.Errorf("%w: its chain of tiers leads past the end of the file", ErrDamaged)
	}
	mem, err := m.storage.Map(m.BulksAt()+first*m.BulkSize, (end-first)*m.BulkSize)
	if err != nil {
		return err
	}
	regions = append(regions, region{first, end, mem})
	m.extra.regions.Store(&regions)
	return nil
}
