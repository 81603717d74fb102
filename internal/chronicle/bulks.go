package chronicle

import (
	"fmt"
	"os"
	"runtime"
	"slices"
)

// The file grows by bulks of extra tiers, in three steps. Reserve does what is slow, under no
// lock. Link and Count are quick, and need the global lock. Until Count, nobody uses the bulks.

// Tiers counts a map's extra tiers.
type Tiers struct {
	InUse int64
	Spare int64 // in the file and not in use, up to the limit
	Limit int64 // that maxBloatFactor sets
}

// Tiers needs no lock.
func (m *File) Tiers() Tiers {
	g := m.Global()
	return Tiers{g.inUse, max(min(g.bulks*m.tiersInBulk, m.maxExtraTiers)-g.inUse, 0), m.maxExtraTiers}
}

// A Growth is the bulks that a file is to get.
type Growth struct {
	file  *File
	bulks int64 // in all
	fresh int64 // the offset from which the file is known to be zeros
}

// Reserve makes the file long enough for so many extra tiers in all.
func (m *File) Reserve(tiers int64) (Growth, error) {
	g := Growth{file: m, bulks: (tiers-1)/m.tiersInBulk + 1}
	if g.bulks > maxBulks || m.BulkSize > maxBytes/g.bulks {
		return g, fmt.Errorf("%w: it cannot count %d bulks of extra tiers", ErrFull, g.bulks)
	}
	// A JVM that maps a bulk sets the file's length if its last page is not whole. It
	// holds no lock then, and could cut off a later bulk.
	page := int64(os.Getpagesize())
	if runtime.GOOS == "windows" {
		page = 64 << 10
	}
	var err error
	if g.fresh, err = m.storage.Size(); err != nil {
		return g, err
	}
	if err := m.storage.Grow(alignUp(m.BulksAt()+g.bulks*m.BulkSize, page)); err != nil {
		return g, err
	}
	var t tier
	if err := m.seek(&t, m.extraTier(g.bulks*m.tiersInBulk-1)); err != nil {
		return g, err
	}
	// That takes the new length to the disk, before anything counts on it.
	if err := m.storage.Flush(t.mem[m.CountersAt:][:8]); err != nil {
		return g, err
	}
	return g, g.eachTier(func(t *tier, _ int64) error {
		touch(t.mem[m.CountersAt:][:tierCountersSize])
		return nil
	})
}

// eachTier visits those that the file does not count yet.
func (g Growth) eachTier(visit func(t *tier, n int64) error) (err error) {
	m := g.file
	var t tier
	for n := m.Global().bulks * m.tiersInBulk; n < g.bulks*m.tiersInBulk && err == nil; n++ {
		if err = m.seek(&t, m.extraTier(n)); err == nil {
			err = visit(&t, n)
		}
	}
	return err
}

// Link makes a list of the new tiers.
func (g Growth) Link() error {
	m := g.file
	return g.eachTier(func(t *tier, n int64) error {
		if load64(t.mem, m.CountersAt+prevField) != 0 {
			return fmt.Errorf("%w: tier %d lies beyond its count of bulks, but has been in a chain", ErrDamaged, t.index)
		}
		if t.at < g.fresh && slices.ContainsFunc(t.mem[:m.ChunksAt], func(b byte) bool { return b != 0 }) {
			m.storeZeros(t.mem[:m.ChunksAt])
		}
		m.publish64(t.mem, m.CountersAt+nextField, m.globalFor(g.bulks, n+1).firstFree)
		return nil
	})
}

// Count makes the linked tiers spare ones. What a kill leaves of that, Mend finishes.
func (g Growth) Count() error {
	m := g.file
	before, err := m.soundGlobal()
	if err != nil || before.bulks >= g.bulks {
		return err
	}
	var last tier
	had := before.bulks * m.tiersInBulk
	if before.inUse < had {
		if err := m.seek(&last, m.extraTier(had-1)); err != nil {
			return err
		}
		if err := m.back(last.mem[m.CountersAt:][:8]); err != nil {
			return err
		}
	}
	if m.setGlobal(m.globalFor(g.bulks, before.inUse)); last.mem != nil {
		m.publish64(last.mem, m.CountersAt+nextField, m.extraTier(had))
	}
	return nil
}
