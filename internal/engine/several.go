package engine

import (
	"slices"
	"sync/atomic"
)

// Holds are one or more that were taken together, and are released together. In four
// words they fit into registers.
type Holds struct {
	First   Hold
	several *several // all of them, if there are more
}

type several struct {
	holds    []Hold
	unlocked atomic.Bool // so that one of two racing calls releases them all
}

// Together makes one of some holds.
func Together(holds []Hold) Holds { return Holds{holds[0], &several{holds: holds}} }

// All returns them in the order in which they were taken.
func (hs Holds) All() []Hold {
	if hs.several == nil {
		return []Hold{hs.First}
	}
	return hs.several.holds
}

func (s *several) unlock() (err error) {
	if s.unlocked.Swap(true) {
		return Hold{}.unlockSlow()
	}
	for _, one := range slices.Backward(s.holds) {
		if failed := one.Unlock(); err == nil {
			err = failed
		}
	}
	return err
}
