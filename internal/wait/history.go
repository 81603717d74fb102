package wait

import (
	"math/rand/v2"
	"sync"
	"time"

	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/cpu"
	"github.com/seglock/seglock/internal/word"
)

// Handing a lock to another core costs several cache misses, more than a short
// critical section does. Two callers that want it all the time therefore get
// further by taking turns of many operations each than by alternating. Turns are a
// matter of speed and fairness only: whatever is decided here, the word excludes.

const (
	// A caller whose conflicts come less than rapid apart, streak times over, stands
	// back for a turn. That is long enough to make the hand-over cheap, and keeps the
	// wait under 100 µs.
	rapid  = 2500 * time.Nanosecond
	streak = 4
	turn   = 70 * time.Microsecond

	// Whoever wins the lock after a long struggle may keep it for nearly as long,
	// which is what gives Go its share beside a JVM, up to this much.
	longestTurn = 5 * time.Millisecond

	// A word counts as fought over for this long: several time slices of a busy machine.
	recent = 100 * time.Millisecond

	// Standing back is wasted on a lock that is mostly idle, or mostly held by readers,
	// beside whom there is room. In 256ths; a loop of empty sections is idle for 60%.
	mostlyIdle = 200
	mostlyRead = 150
)

// A history is what one processor remembers of the last word that it waited for.
// All its times are on package clock's.
type history struct {
	word uintptr

	won, passed               time.Duration // its last acquire after a wait, and past a waiter
	crowded, stoodBack        time.Duration // when it last won after a reason to stand back, and did stand back
	leaned                    time.Duration // when leaning last won it the word
	passingSince, longOfferAt time.Duration // see Keeps
	keepUntil                 time.Duration // it need not give way before this
	shareUntil                time.Duration // it does not stand back before this
	streak                    int
	idle, read                int // running averages of what it saw while standing back
}

// A pool has an entry for each processor, with no lock and no shared cache line.
var histories = sync.Pool{New: func() any { return new(history) }}

func historyOf(w *word.Word) *history {
	h := histories.Get().(*history)
	if h.word != w.Addr() {
		*h = history{word: w.Addr(), won: -recent, leaned: -10 * recent, passed: -recent, crowded: -recent, stoodBack: -recent}
	}
	return h
}

// othersTurn records a conflict, and reports whether to stand back.
func (h *history) othersTurn(now time.Duration) bool {
	switch since := now - h.stoodBack; {
	case now < h.shareUntil:
		return false
	case since < turn*7/4: // it is our turn
		return false
	case since < 3*turn: // it has just been
		return true
	case now-h.won > rapid:
		h.streak = max(h.streak-1, 0)
		return false
	}
	h.streak++
	return h.streak >= streak
}

// standBack leaves w alone for a turn, unless a few looks show that to be no use.
// It returns the time.
func (h *history) standBack(w *word.Word, now time.Duration) time.Duration {
	const looks = 8
	h.streak = 0
	idle, read := 0, 0
	for range looks {
		cpu.Pause(4 + rand.Uint32N(4))
		if s := w.Load() & word.Holds; s == 0 {
			idle++
		} else if s < word.Update {
			read++
		}
	}
	h.idle += (idle*256/looks - h.idle) / 8
	h.read += (read*256/looks - h.read) / 8
	if idle == looks || h.idle > mostlyIdle || h.read > mostlyRead {
		h.stoodBack, h.shareUntil = -recent, now+4*turn
		return clock.Now()
	}
	h.stoodBack = now
	for end := now + turn; now < end; now = clock.Now() {
		cpu.Pause(8)
	}
	return now
}

// win records the end of c's wait.
func (h *history) win(c *Claim) {
	h.won, h.passingSince = c.now, 0
	if c.leaning {
		h.leaned = h.won
	}
	if c.snatched {
		// A little less than the wait, so that two who both do this wind down.
		owed := (h.won-c.began)*7/8 + max(h.keepUntil-c.began, 0)
		h.keepUntil = h.won + min(owed, longestTurn)
		h.crowded, h.stoodBack = -recent, -recent
	}
}
