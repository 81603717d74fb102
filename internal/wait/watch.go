package wait

import (
	"sync"
	"time"

	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/word"
)

// Waking a goroutine costs far more than looking at a word. So once waits are long,
// one goroutine polls the words of them all, and wakes only those that can go on.
var watched struct {
	sync.Mutex
	watches map[*watch]struct{} // nil while there is no watcher
}

type watch struct {
	word *word.Word
	op   *word.Op
	due  chan struct{}
}

// At every so many polls the watcher wakes one waiter at random, to spin in case
// its holder relocks. That costs a process 0.2% of a core.
const spinEvery = 16

// watch sleeps until the watcher wakes the waiter, and then returns true, or until
// it is time to look at the limit.
func (w *waiter) watch() bool {
	entry := &watch{w.Word, w.step(), make(chan struct{})}
	watched.Lock()
	if watched.watches == nil {
		watched.watches = map[*watch]struct{}{}
		go watcher()
	}
	watched.watches[entry] = struct{}{}
	watched.Unlock()

	tick := time.NewTimer(w.timer.Left())
	defer tick.Stop()
	select {
	case <-entry.due:
		return true
	case <-tick.C:
	case <-w.ctx.Done():
	case <-w.Gate.Done():
	}
	watched.Lock()
	delete(watched.watches, entry)
	watched.Unlock()
	return false
}

func watcher() {
	for n, more := 1, true; more; n++ {
		clock.Doze(longestSleep)
		watched.Lock()
		anyway := n%spinEvery == 0
		for entry := range watched.watches {
			if anyway || !entry.op.Blocked(entry.word.Load()) {
				anyway = false
				delete(watched.watches, entry)
				close(entry.due)
			}
		}
		if more = len(watched.watches) > 0; !more {
			watched.watches = nil
		}
		watched.Unlock()
	}
}
