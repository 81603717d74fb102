package wait

import (
	"time"

	"github.com/seglock/seglock/internal/word"
)

// A knock works only if the holder lets go during it, which one with long sections,
// or on the same core, hardly ever does. So a reader or updater that has waited for
// long leans on the door: it stays registered through some naps. It cannot tell a
// holder that relocks from one long hold, and meanwhile it holds readers up and a
// kill would leave its wait behind. So it leans late, briefly, and ever more rarely.
const (
	firstLean = 128 * time.Millisecond
	leanFor   = 16 * time.Millisecond
	leanNap   = 500 * time.Microsecond // which a writer's offers soon outlast
)

// leans reports whether the claim is registered for the next nap, and sees to that.
func (c *Claim) leans(waited time.Duration) bool {
	if c.Op.Grant == word.Write || c.leanAt == 0 || waited < c.leanAt {
		return false
	}
	others := c.Word.Load() / word.Waiter
	if !c.leaning {
		if others != 0 || c.register() != nil { // the next attempt reports a broken word
			return false
		}
		c.leaning, c.leanAt = true, waited
	} else if others > 1 || waited > c.leanAt+leanFor {
		c.Withdraw()
		c.leaning, c.leanAt = false, max(2*waited, firstLean)
	}
	return c.leaning
}
