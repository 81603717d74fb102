package chronicle

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
)

// Within the global state, after the fields that opening reads.
const (
	firstFreeShift = 24 // the first free tier has the 40 bits above the bulks
	inUseField     = 16 // 40 bits
	storeSizeField = 25 // 64 bits, not aligned; elsewhere in a replicated map

	maxBulks  = 1<<firstFreeShift - 1
	inUseMask = 1<<40 - 1
)

// A Global is the state that the global lock guards. Extra tiers are handed out in
// order, so that all else follows from the first two numbers.
type Global struct {
	bulks     int64  // of extra tiers
	inUse     int64  // extra tiers handed out
	firstFree uint64 // the head of a list of the others, or zero
	storeSize int64  // up to the end of the last bulk
}

// Global needs no lock, but is of one piece only while nobody changes it.
func (m *File) Global() Global {
	state := m.Mem[m.GlobalAt:]
	word := load64(state, bulksField)
	g := Global{int64(word & maxBulks), int64(load64(state, inUseField) & inUseMask), word >> firstFreeShift, 0}
	if g.storeSize = int64(binary.LittleEndian.Uint64(state[storeSizeField:])); m.Replicated {
		g.storeSize = m.globalFor(g.bulks, g.inUse).storeSize
	}
	return g
}

func (l *Layout) globalFor(bulks, inUse int64) Global {
	g := Global{bulks, inUse, 0, l.BulksAt() + bulks*l.BulkSize}
	if inUse < bulks*l.tiersInBulk {
		g.firstFree = l.extraTier(inUse)
	}
	return g
}

// extraTier returns the index of the n-th extra tier, counted from zero.
func (l *Layout) extraTier(n int64) uint64 { return uint64(l.Segments) + 1 + uint64(n) }

// setGlobal keeps Java's order for taking a tier: the count, and then the list.
func (m *File) setGlobal(g Global) {
	state := m.Mem[m.GlobalAt:]
	m.publish64(state, inUseField, load64(state, inUseField)&^inUseMask|uint64(g.inUse))
	m.publish64(state, bulksField, uint64(g.bulks)|g.firstFree<<firstFreeShift)
	m.store64(state, storeSizeField, uint64(g.storeSize))
}

// CheckRoom fails with ErrFull if the map can have no more tiers. That is final, so
// it needs no lock.
func (m *File) CheckRoom() error {
	if m.Global().inUse >= m.maxExtraTiers {
		return fmt.Errorf("%w: its maxBloatFactor allows no extra tier beyond the %d in use", ErrFull, m.maxExtraTiers)
	}
	return nil
}

// soundGlobal returns the global state, unless it contradicts itself.
func (m *File) soundGlobal() (Global, error) {
	g := m.Global()
	if want := m.globalFor(g.bulks, g.inUse); g.firstFree != want.firstFree || g.inUse > g.bulks*m.tiersInBulk {
		return g, fmt.Errorf("%w: its list of free tiers contradicts its count of those in use", ErrDamaged)
	}
	return g, nil
}

// ErrNoSpareTier means that the file needs another bulk.
var ErrNoSpareTier = errors.New("the file has no spare tier")

// AddTier chains a spare tier to a segment. The caller holds the segment's update lock
// and the global lock.
func (m *File) AddTier(segment int) error {
	g, err := m.soundGlobal()
	if err := cmp.Or(m.CheckRoom(), err); err != nil {
		return err
	}
	var last, t tier
	number := 0
	m.begin(&last, segment)
	for more := true; more; number++ {
		if more, err = m.advance(&last); err != nil {
			return err
		}
	}
	index := m.extraTier(g.inUse)
	if last.index >= index {
		return fmt.Errorf("%w: tier %d is in its chain, but counts as free", ErrDamaged, last.index)
	}
	if g.firstFree == 0 {
		return ErrNoSpareTier
	}
	if err := m.seek(&t, index); err != nil {
		return err
	}
	counters, _ := m.counters(&last)
	if err := m.back(t.mem[m.CountersAt:][:tierCountersSize], counters[:segmentHeaderSize]); err != nil {
		return err
	}
	if load64(t.mem, m.CountersAt+prevField) != 0 {
		return fmt.Errorf("%w: tier %d counts as free, but has been in a chain", ErrDamaged, index)
	}
	m.setGlobal(m.globalFor(g.bulks, g.inUse+1))
	m.link(&last, &t, segment, number, 0)
	return nil
}

// link puts t into a chain after prev. Java points prev to it first, which for a moment
// leads the chain on into the free tiers. Here that comes last.
func (m *File) link(prev, t *tier, segment, number int, next uint64) {
	own := t.mem[m.CountersAt:]
	m.publish64(own, nextField, next)
	m.store32(own, segmentField, uint32(segment))
	m.store32(own, numberField, uint32(number))
	m.publish64(own, prevField, prev.index)
	mem, at := m.counters(prev)
	m.publish64(mem, at.next, t.index)
}
