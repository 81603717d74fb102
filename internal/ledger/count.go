// Package ledger reads what JVMs with the agent write down about their locks on a map.
//
// Each has a file, its ledger, with a line for each lock. A line has two counters for each
// of read, update, write and wait, which only grow. Before a CAS of the word the JVM adds
// what that would gain to up. Afterwards it adds what was dropped, or the gain that failed,
// to down. So at any moment up less down is at least what the JVM has in the word.
//
// A count reads down, then the word, and then up. Since both only grow, the difference is
// at least what the JVM had when the word was read. That holds for a JVM that comes or goes
// meanwhile too, provided that its file is still there: ledgers are deleted only by whoever
// has the turn to repair.
package ledger

import (
	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/word"
)

// A Line is the counters of one lock, for read, update, write and wait.
type Line struct{ Up, Down [4]atom.Uint64 }

// A Ledger is one JVM's, as it was listed.
type Ledger struct {
	ID    int64
	PID   int
	Dead  bool
	Lines []Line // the global lock's, and then the segments'
}

// A Share is the most that a JVM had in a word.
type Share struct {
	PID  int
	Bits uint64
	Dead bool // since before the word was read
}

// A Count is under way, of some locks that go by their lines.
type Count struct {
	lines []int
	down  map[int64][][4]uint64
	dead  map[int64]bool
}

// Begin comes before the words are read.
func Begin(ledgers []Ledger, lines []int) Count {
	c := Count{lines, map[int64][][4]uint64{}, map[int64]bool{}}
	for _, l := range ledgers {
		c.down[l.ID], c.dead[l.ID] = make([][4]uint64, len(lines)), l.Dead
		for i, line := range lines {
			for kind := range 4 {
				c.down[l.ID][i][kind] = l.Lines[line].Down[kind].Load()
			}
		}
	}
	return c
}

// End returns the shares by line. The ledgers must have been listed after the words were read.
func (c Count) End(ledgers []Ledger) map[int][]Share {
	shares := map[int][]Share{}
	for _, l := range ledgers {
		for i, line := range c.lines {
			var n [4]uint64
			for kind := range n {
				n[kind] = l.Lines[line].Up[kind].Load()
				if down := c.down[l.ID]; down != nil { // or it is a newcomer
					n[kind] -= down[i][kind]
				}
			}
			if bits := bitsOf(n); bits != 0 {
				shares[line] = append(shares[line], Share{l.PID, bits, c.dead[l.ID]})
			}
		}
	}
	return shares
}

// Sum returns the most that the living had together, and what the dead claim.
func Sum(shares []Share) (living, dead uint64) {
	for _, s := range shares {
		if s.Dead {
			dead = word.Plus(dead, s.Bits)
		} else {
			living = word.Plus(living, s.Bits)
		}
	}
	return living, dead
}

// A Claim is the most that a dead JVM has left in the word of a line.
type Claim struct {
	Line int
	Bits uint64
}

// Claims returns those of a dead JVM.
func (l Ledger) Claims() (claims []Claim) {
	for i := range l.Lines {
		var n [4]uint64
		for kind := range n {
			n[kind] = l.Lines[i].Up[kind].Load() - l.Lines[i].Down[kind].Load()
		}
		if bits := bitsOf(n); bits != 0 {
			claims = append(claims, Claim{i, bits})
		}
	}
	return claims
}

func bitsOf(n [4]uint64) uint64 {
	return min(n[0], word.Readers) | min(n[1], 1)*word.Update | min(n[2], 1)*word.Write | min(n[3], 1<<31-1)*word.Waiter
}
