package chronicle

import "github.com/seglock/seglock/internal/mapped"

// Mend carries out a report that has nothing beyond repair. The caller has held the update
// lock since Examine, holds the write lock if the report needs it, and has saved the
// removals. After gross damage a second Examine may find more.
//
// Each store leaves what a killed writer could have left, so a killed Mend can be done again.
func (m *File) Mend(r *Report) error {
	return mapped.Guard(func() error {
		if r.tiers == nil {
			return m.mendGlobal()
		}
		m.mendSegment(r)
		return nil
	})
}

func (m *File) mendSegment(r *Report) {
	m.relink(r.segment, r.tiers)
	for i, p := range r.plans {
		t := &r.tiers[i]
		for _, bad := range p.drop {
			m.dropSlot(t, bad)
		}
		for _, stray := range p.strays {
			if to, found := m.probe(t, m.proper(stray.slot)); to >= 0 && !found {
				m.setSlot(t, to, m.proper(stray.slot))
				m.dropSlot(t, stray)
			}
		}
		for _, chunk := range p.stale {
			if e := (Entry{tier: *t}); m.decode(chunk, &e) {
				m.renewChecksum(&e, m.Hash(e.Key))
			}
		}
		list := m.freeList(t)
		for w := range m.freeListWords() {
			if list.word(w) != p.used.word(w) {
				m.store64(list, 8*w, p.used.word(w))
			}
		}
		mem, at := m.counters(t)
		m.store32(mem, at.entries, p.entries)
		m.store32(mem, at.deleted, p.deleted)
		if lowest := p.used.next(0, m.Chunks, false); i == 0 {
			m.store32(mem, at.lowestFree, uint32(lowest))
		} else {
			m.store64(mem, at.lowestFree, uint64(lowest))
		}
	}
}

// dropSlot removes a slot, which earlier removals may have moved up.
func (m *File) dropSlot(t *tier, p position) {
	for n := range m.slots {
		if i := (p.at - n) & (m.slots - 1); m.slot(t, i) == p.slot {
			m.removeSlot(t, i)
			return
		}
	}
}
