package word

import (
	"math/rand/v2"
	"sync/atomic"
)

// A reader's first CAS bets that there is no other reader, which saves a load. Where readers
// do overlap, the lost bets cost far more than that. So a process stops betting while its
// readers often meet others. This is a hint for speed alone, and may be wrong either way.
var overlap struct {
	_     [64]byte
	often uint32 // 0 or 1; an atomic.Bool would cost too much to inline
	_     [60]byte
}

// Bets reports whether a reader should begin with a CAS that expects no other.
func Bets() bool { return Fast && atomic.LoadUint32(&overlap.often) == 0 }

// noteOverlap samples the read unlocks that no bet settled, by the readers that they left.
// Every core reads the hint, so it changes seldom. It is set 32 times as readily as cleared,
// which keeps the bet off for half the time where one reader in 33 meets another.
func noteOverlap(left uint64) {
	n, met := rand.Uint32()%4096, uint32(min(left, 1))
	if n <= 31*met && met != atomic.LoadUint32(&overlap.often) {
		atomic.StoreUint32(&overlap.often, met)
	}
}
