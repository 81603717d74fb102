package chronicle

import (
	"encoding/binary"
	"fmt"
	"os"
	"runtime"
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

// AddTier chains an empty tier to a segment, and grows the file if need be. The caller
// holds the segment's update lock and the global lock.
func (m *File) AddTier(segment int) error {
	if err := m.CheckRoom(); err != nil {
		return err
	}
	g := m.Global()
	if want := m.globalFor(g.bulks, g.inUse); g.firstFree != want.firstFree || g.inUse > g.bulks*m.tiersInBulk {
		return fmt.Errorf("%w: its list of free tiers contradicts its count of those in use", ErrDamaged)
	}
	var last, t tier
	number := 0
	m.begin(&last, segment)
	for more := true; more; number++ {
		var err error
		if more, err = m.advance(&last); err != nil {
			return err
		}
	}
	index := m.extraTier(g.inUse)
	if last.index >= index {
		return fmt.Errorf("%w: tier %d is in its chain, but counts as free", ErrDamaged, last.index)
	}
	if g.firstFree == 0 {
		if err := m.addBulk(g.bulks); err != nil {
			return err
		}
		g = m.globalFor(g.bulks+1, g.inUse)
		m.setGlobal(g)
	}
	if err := m.seek(&t, index); err != nil {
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

// addBulk prepares a bulk of free tiers, on disk, for the global state to count.
func (m *File) addBulk(bulk int64) error {
	if bulk == maxBulks || m.BulkSize > maxBytes/(bulk+1) {
		return fmt.Errorf("%w: it cannot count more than its %d bulks of extra tiers", ErrFull, bulk)
	}
	// A JVM that maps a bulk sets the file's length if its last page is not whole. It
	// holds no lock then, and could cut off a later bulk.
	page := int64(os.Getpagesize())
	if runtime.GOOS == "windows" {
		page = 64 << 10
	}
	if err := m.storage.Grow(alignUp(m.BulksAt()+(bulk+1)*m.BulkSize, page)); err != nil {
		return err
	}
	r, err := m.extraRegion(bulk)
	if err != nil {
		return err
	}
	var t tier
	for n := bulk * m.tiersInBulk; n < (bulk+1)*m.tiersInBulk; n++ {
		if err := m.seek(&t, m.extraTier(n)); err != nil {
			return err
		}
		if load64(t.mem, m.CountersAt+prevField) != 0 {
			return fmt.Errorf("%w: tier %d lies beyond its count of bulks, but has been in a chain", ErrDamaged, t.index)
		}
		m.storeZeros(t.mem[:m.ChunksAt])
		m.publish64(t.mem, m.CountersAt+nextField, m.globalFor(bulk+1, n+1).firstFree)
	}
	return m.storage.Flush(r.mem[(bulk-r.first)*m.BulkSize:][:m.BulkSize])
}
