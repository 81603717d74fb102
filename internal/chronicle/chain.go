package chronicle

import (
	"errors"
	"fmt"
	"slices"
)

// chain returns the tiers of a segment, as far as its links can be trusted.
//
// Java points to a new tier first, then clears that tier's link to the next free one,
// and last points back. So a tier that does not point back ends the chain, whatever its
// link says: another segment may since have been given the tier that it names.
func (m *File) chain(segment int, r *Report) ([]tier, error) {
	var t tier
	m.begin(&t, segment)
	tiers := []tier{t}
	for halfLinked := false; ; {
		prev := t
		switch more, err := m.advance(&t); {
		case errors.Is(err, ErrDamaged):
			r.beyondRepair(KindChain, "tier %d links to a tier that does not exist or cannot follow it", prev.index)
			return tiers, nil
		case !more:
			return tiers, err
		}
		own := t.mem[m.CountersAt:]
		back, owner := load64(own, prevField), load32(own, segmentField)
		switch ours := back != 0 && owner == uint32(segment); {
		case halfLinked && (!ours || back != prev.index):
			if m.hasSlots(&prev) {
				r.beyondRepair(KindChain, "tier %d has entries, but was never wholly linked", prev.index)
			}
			return tiers, nil
		case t.index >= m.extraTier(m.Global().inUse):
			r.beyondRepair(KindChain, "tier %d links to tier %d, which counts as free", prev.index, t.index)
			return tiers, nil
		case back == 0:
			r.fault(KindChain, nil, "tier %d is only half linked", t.index)
		case !ours:
			r.beyondRepair(KindChain, "tier %d links to tier %d, which belongs to segment %d", prev.index, t.index, owner)
			return tiers, nil
		case back != prev.index || load32(own, numberField) != uint32(len(tiers)):
			r.fault(KindChain, nil, "tier %d is wrong about its place in the chain", t.index)
		}
		tiers, halfLinked = append(tiers, t), back == 0
	}
}

// relink writes the links of a chain anew.
func (m *File) relink(segment int, tiers []tier) {
	for i := len(tiers) - 1; i > 0; i-- {
		var next uint64
		if i+1 < len(tiers) {
			next = tiers[i+1].index
		}
		m.link(&tiers[i-1], &tiers[i], segment, i, next)
	}
}

// Orphans returns the extra tiers that have been handed out and are in no chain. It needs
// no lock, but a living holder of an update lock may be about to link one of them.
//
// They can be adopted unless one has entries or a chain is broken, which no kill causes.
func (m *File) Orphans() (orphans []uint64, adoptable bool, err error) {
	g := m.Global()
	size, err := m.storage.Size()
	if err != nil {
		return nil, false, err
	}
	chained := make([]bool, min(g.inUse, min(g.bulks, max(size-m.BulksAt(), 0)/m.BulkSize)*m.tiersInBulk))
	var r Report
	for segment := range m.Segments {
		tiers, err := m.chain(segment, &r)
		if err != nil {
			return nil, false, err
		}
		for _, t := range tiers[1:] {
			if n := t.index - m.extraTier(0); n < uint64(len(chained)) {
				chained[n] = true
			}
		}
	}
	adoptable = r.BeyondRepair == ""
	for n, ok := range chained {
		if ok {
			continue
		}
		var t tier
		if err := m.seek(&t, m.extraTier(int64(n))); err != nil {
			return nil, false, err
		}
		orphans, adoptable = append(orphans, t.index), adoptable && !m.hasSlots(&t)
	}
	return orphans, adoptable, nil
}

// OrphanFault describes one of the Orphans.
func OrphanFault(tier uint64) Fault {
	return Fault{Kind: KindChain, Text: fmt.Sprintf("tier %d is in use, but in no segment's chain", tier)}
}

// Adopt puts an empty orphan into a segment's chain, where it keeps the tiers in ascending
// order. The caller holds the segment's write lock and the global lock.
//
// Putting it back among the free tiers would hand it out of order, later.
func (m *File) Adopt(segment int, orphan uint64) error {
	var r Report
	tiers, err := m.chain(segment, &r)
	if err != nil {
		return err
	}
	if len(r.Faults) > 0 {
		return fmt.Errorf("%w: %s", ErrDamaged, r.Faults[0].Text)
	}
	var t tier
	if err := m.seek(&t, orphan); err != nil {
		return err
	}
	m.storeZeros(t.mem[:m.ChunksAt])
	at := 1
	for at < len(tiers) && tiers[at].index < orphan {
		at++
	}
	m.relink(segment, slices.Insert(tiers, at, t))
	return nil
}

// examineGlobal checks a global state and its list of free tiers.
func (m *File) examineGlobal(g Global) (*Report, error) {
	r, want, tiers := &Report{}, m.globalFor(g.bulks, g.inUse), g.bulks*m.tiersInBulk
	if g.inUse > tiers {
		r.beyondRepair(KindGlobal, "%d extra tiers count as in use, but only %d exist", g.inUse, tiers)
		return r, nil
	}
	if g.firstFree != want.firstFree {
		r.fault(KindGlobal, nil, "the first free tier is given as %d, not %d", g.firstFree, want.firstFree)
	}
	if g.storeSize != want.storeSize {
		r.fault(KindGlobal, nil, "the size of the store is given as %d, not %d", g.storeSize, want.storeSize)
	}
	for n := g.inUse; n < tiers && r.BeyondRepair == ""; n++ {
		var t tier
		switch err := m.seek(&t, m.extraTier(n)); {
		case errors.Is(err, ErrDamaged):
			r.beyondRepair(KindGlobal, "tier %d lies past the end of the file", m.extraTier(n))
		case err != nil:
			return nil, err
		case load64(t.mem, m.CountersAt+prevField) != 0 || m.hasSlots(&t):
			r.beyondRepair(KindGlobal, "tier %d counts as free, but has been used", t.index)
		case load64(t.mem, m.CountersAt+nextField) != m.globalFor(g.bulks, n+1).firstFree:
			r.fault(KindGlobal, nil, "the list of free tiers breaks at tier %d", t.index)
		}
	}
	return r, nil
}

// mendGlobal makes the rest of the global state follow from its counts. The caller holds
// the global lock, and examineGlobal has found nothing that is beyond repair.
func (m *File) mendGlobal() error {
	g := m.Global()
	for n := g.inUse; n < g.bulks*m.tiersInBulk; n++ {
		var t tier
		if err := m.seek(&t, m.extraTier(n)); err != nil {
			return err
		}
		m.publish64(t.mem, m.CountersAt+nextField, m.globalFor(g.bulks, n+1).firstFree)
	}
	m.setGlobal(m.globalFor(g.bulks, g.inUse))
	return nil
}
