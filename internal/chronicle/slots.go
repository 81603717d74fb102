package chronicle

import "fmt"

// A tier begins with its slots, a table with linear probing. A slot holds part of a
// key's hash, never zero, and above that the first chunk of the key's entry.

var errNoEmptySlot = fmt.Errorf("%w: a tier has no empty slot", ErrDamaged)

func (l *Layout) slotKey(hash uint64) uint64 {
	if key := hash >> (l.splitShift & 63) & l.keyMask; key != 0 {
		return key
	}
	return l.keyMask
}

func (l *Layout) makeSlot(hash uint64, chunk int64) uint64 {
	return l.slotKey(hash) | uint64(chunk)<<(l.keyBits&63)
}

func (l *Layout) chunkOf(slot uint64) int64 { return int64(slot >> (l.keyBits & 63) & l.chunkMask) }

// home returns where the search for a slot's key begins.
func (l *Layout) home(key uint64) int64 { return int64(key) & (l.slots - 1) }

func (l *Layout) slot(t *tier, i int64) uint64 {
	if l.slotSize == 4 {
		return uint64(load32(t.mem, 4*i))
	}
	return load64(t.mem, 8*i)
}

func (m *File) setSlot(t *tier, i int64, slot uint64) {
	if m.slotSize == 4 {
		m.publish32(t.mem, 4*i, uint32(slot))
	} else {
		m.publish64(t.mem, 8*i, slot)
	}
}

// probe returns where a lookup meets a slot, or else the empty one at which it ends.
// If there is neither it returns -1.
func (l *Layout) probe(t *tier, slot uint64) (i int64, found bool) {
	for n := range uint64(l.slots) {
		i := l.home(slot&l.keyMask + n)
		if s := l.slot(t, i); s == slot || s == 0 {
			return i, s != 0
		}
	}
	return -1, false
}

// removeSlot empties a slot, and moves up those whose search would end at the gap.
// Until its last store one slot is there twice, and none is out of reach.
func (m *File) removeSlot(t *tier, gap int64) {
	mask := m.slots - 1
	for i, n := gap, int64(1); n < m.slots; n++ {
		i = (i + 1) & mask
		slot := m.slot(t, i)
		if slot == 0 {
			break
		}
		if (i-m.home(slot&m.keyMask))&mask >= (i-gap)&mask {
			m.setSlot(t, gap, slot)
			gap = i
		}
	}
	m.setSlot(t, gap, 0)
}

func (l *Layout) hasSlots(t *tier) bool {
	for i := range l.slots {
		if l.slot(t, i) != 0 {
			return true
		}
	}
	return false
}
