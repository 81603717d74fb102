package rescue

import (
	"cmp"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/ledger"
	"github.com/seglock/seglock/internal/word"
)

// A Recount puts a verdict before the judge again, at a moment when the shares of the living
// are known for certain. Its methods are for [engine.Lock.Reclaim].
type Recount struct {
	Word uint64 // that the verdict was about
	Verdict
	Line      int                             // of the lock in a ledger
	List      func() ([]ledger.Ledger, error) // nil unless it is a map's
	Untracked func([]ledger.Ledger) bool      // reports whether anyone else shows
	Err       error

	count ledger.Count
}

func (c *Recount) list() []ledger.Ledger {
	if c.List == nil {
		return nil
	}
	ledgers, err := c.List()
	c.Err = cmp.Or(c.Err, err)
	return ledgers
}

// Prepare comes before the word is read.
func (c *Recount) Prepare() { c.count = ledger.Begin(c.list(), []int{c.Line}) }

// Choose returns what may be taken.
func (c *Recount) Choose(now engine.Census) uint64 {
	ledgers := c.list()
	living, claimed := ledger.Sum(c.count.End(ledgers)[c.Line])
	v := Judge(Evidence{
		Word: now.Word, Living: word.Plus(now.Living, living), Claimed: word.Plus(now.Suspected, claimed),
		// These two are about bits that were seen earlier, and that only a repair can remove.
		Offline: c.Proof == Offline, Stayed: c.Take, Forced: c.Proof == Forced,
		Orphaned:   c.Proof == Tracked && now.Orphaned,
		AllTracked: c.Proof == Counted && !c.Untracked(ledgers),
		Mendable:   true,
	})
	switch {
	case c.Err != nil:
		return 0
	case word.Valid(now.Word) && word.Valid(c.Word):
		return word.Min(v.Take, c.Take)
	case now.Word == c.Word:
		return v.Take
	}
	return 0
}
