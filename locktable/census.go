package locktable

import (
	"slices"

	"github.com/seglock/seglock/internal/word"
)

// Recovery where no outsider shares the word. The notes of the dead may be in
// mid-step, so it goes by the living instead: whatever the word has beyond their
// shares is the dead's.

// A count is a word and the sum of the living's shares in it, at one instant.
type count struct {
	state, living uint64
	unsure        bool // the living would not hold still, and the sums mean nothing
}

// census counts locks. It reads the notes of the living, the words, and the notes
// again: if none was in mid-step and none has changed, they all held when the word
// was read. Barring a lock only makes that likely. A newcomer that slips past the
// bar changes its note too.
func (t *Table) census(locks []site, dead []int) []count {
	counts := make([]count, len(locks))
	// Notes only grow, so they are all the same if their sum is.
	sums := make([]uint64, len(locks))
	// An owner's row is read in one go: a large table has too many for any cache.
	eachNote := func(visit func(i int, n note)) {
		for slot := range t.used() {
			if _, isDead := slices.BinarySearch(dead, slot); isDead {
				continue
			}
			for i := range locks {
				if n := note(t.note(slot, locks[i].index).Load()); n != 0 {
					visit(i, n)
				}
			}
		}
	}
	eachNote(func(i int, n note) {
		sums[i] += uint64(n)
		counts[i].living += n.before().bits()
		counts[i].unsure = counts[i].unsure || !n.settled()
	})
	for i := range locks {
		counts[i].state = locks[i].word.Load()
	}
	eachNote(func(i int, n note) { sums[i] -= uint64(n) })
	for i := range locks {
		counts[i].unsure = counts[i].unsure || sums[i] != 0
	}
	return counts
}

// dirties reports whether the excess includes a hold that may have been writing.
func (c count) dirties() bool {
	return c.state&^c.living&(word.Update|word.Write) != 0 || !word.Valid(c.state)
}

// covers reports whether the word has all that the living are said to have.
func (c count) covers() bool {
	return c.living&word.Readers <= c.state&word.Readers && c.living/word.Waiter <= c.state/word.Waiter &&
		c.living&^c.state&(word.Update|word.Write) == 0
}

// recount takes the excess off the word. Only a recovery changes it, so it can be
// subtracted at any time after the census, whatever the living do meanwhile.
func (s *site) recount(c count, dead []int) {
	if c.dirties() {
		s.line.flags.Or(inconsistent) // before anyone can get in
	}
	s.word.Add(c.living - c.state)
	s.line.flags.And(^barred)
	for _, d := range dead {
		settle(s.table.note(d, s.index), 0)
	}
	s.group.counters.recovered.Add(1)
}
