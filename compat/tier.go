package compat

import (
	"fmt"
	"sort"
	"sync"
	"sync/atomic"
)

// A segment is a chain of tiers, each a small hash table with its entries. The
// first tier keeps its counters in the segment's header, the others in themselves.
type tier struct {
	mem    []byte
	at     int64  // in the file
	link   []byte // the index of the next tier, or zero
	index  uint64 // counted from one, through the first tiers and then the extra ones
	counts []byte // the entries at 0, and those among them marked deleted at deletedAt
	// deletedAt differs between the two kinds of tier.
	deletedAt int64
}

func (m *Map) firstTier(segment int) tier {
	at, header := m.tierAt(segment), m.mem[m.segmentAt(segment):]
	return tier{m.mem[at : at+m.tierSize], at, header[16:], uint64(m.header.Segments), header[8:], 16}
}

// advance moves t to the next tier of its chain, if there is one.
func (m *Map) advance(t *tier) (bool, error) {
	next := load64(t.link, 0)
	if next == 0 {
		return false, nil
	}
	// Java hands tiers out in ascending order and never frees one. Insisting on that
	// rules out cycles.
	if next <= t.index || next > maxBytes/uint64(m.tierSize) {
		return false, fmt.Errorf("%w: its chain of tiers cannot go on to tier %d", ErrDamaged, next)
	}
	extra := int64(next) - int64(m.header.Segments) - 1
	bulk := extra / m.tiersInBulk
	r, err := m.extraRegion(bulk)
	if err != nil {
		return false, err
	}
	off := (bulk-r.first)*m.bulkSize + m.bulkTiersAt + extra%m.tiersInBulk*m.tierSize
	mem := r.mem[off : off+m.tierSize]
	counters := mem[m.countersAt:]
	*t = tier{mem, m.bulksAt() + r.first*m.bulkSize + off, counters, next, counters[32:], 4}
	return true, nil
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

func (m *Map) extraRegion(bulk int64) (*region, error) {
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
func (m *Map) mapBulks(bulk int64) error {
	m.extra.growing.Lock()
	defer m.extra.growing.Unlock()
	regions, first := m.extra.load()
	if bulk < first {
		return nil
	}
	size, err := m.file.Size()
	if m.file.Closed() {
		return ErrClosed
	} else if err != nil {
		return err
	}
	end := (size - m.bulksAt()) / m.bulkSize
	if bulk >= end {
		return fmt.Errorf("%w: its chain of tiers leads past the end of the file", ErrDamaged)
	}
	mem, err := m.file.Map(m.bulksAt()+first*m.bulkSize, (end-first)*m.bulkSize)
	if err != nil {
		return err
	}
	regions = append(regions, region{first, end, mem})
	m.extra.regions.Store(&regions)
	return nil
}
