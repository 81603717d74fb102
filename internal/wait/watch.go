package wait

import (
	"sync"
	"time"

	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/word"
)

// Waking a process costs far more than looking at a word. So once waits are long,
// one goroutine looks at the words of them all, and wakes only who can go on.

const (
	// A release is seen within a beat and a wake-up, which is under 5 ms.
	beat = 4 * time.Millisecond
	// From here on, a beat is no more than the eighth of the wait that a nap would be.
	longWait = 8 * beat
	// Knocks are spins, and many at once would hold up other goroutines.
	knocksPerBeat = 4
)

var watched struct {
	sync.Mutex
	claims  map[*watch]struct{}
	running bool
}

type watch struct {
	claim Claim
	due   chan struct{}
}

// watch sleeps until the word admits the claim, the wait has to end, or it is time
// to knock or to look at the limit.
func (w *waiter) watch() {
	entry := &watch{w.claim, make(chan struct{}, 1)}
	watched.Lock()
	if !watched.running {
		watched.running, watched.claims = true, map[*watch]struct{}{}
		go lookout()
	}
	watched.claims[entry] = struct{}{}
	watched.Unlock()

	tick := time.NewTimer(w.timer.Left())
	select {
	case <-entry.due:
	case <-tick.C:
	case <-w.ctx.Done():
	case <-w.Gate.Done():
	}
	tick.Stop()
	watched.Lock()
	delete(watched.claims, entry)
	watched.Unlock()
}

func lookout() {
	for running := true; running; {
		clock.Doze(beat)
		watched.Lock()
		now, knocks := clock.Now(), knocksPerBeat
		for entry := range watched.claims {
			c := &entry.claim
			if s := c.Word.Load(); c.op().Blocked(s) {
				if c.registered || s >= word.Waiter || now < c.knockAt || knocks == 0 {
					continue
				}
				knocks--
			}
			delete(watched.claims, entry)
			entry.due <- struct{}{}
		}
		running = len(watched.claims) > 0
		watched.running = running
		watched.Unlock()
	}
}
