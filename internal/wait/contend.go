package wait

import (
	"math/rand/v2"
	"time"

	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/cpu"
	"github.com/seglock/seglock/internal/word"
)

// The first microseconds of a wait, which are spent on the CPU.
//
// A holder that releases and at once locks again leaves a gap of a nanosecond or
// two, which a waiter may miss for seconds on end. The wait count is the only way to
// ask it to stop. Writers are in it anyway. A reader or updater knocks: it registers
// too, but only for moments, so that a kill is unlikely to catch it there, and it
// still goes behind any other who has registered.

const (
	// eager covers a short section and its hand-over many times; burst is the same
	// for each later attempt.
	eager = 4 * time.Microsecond
	burst = 2 * time.Microsecond
	// What follows in a crowd is a long rest, which an interrupt must not bring on.
	eagerInCrowd = 28 * time.Microsecond

	// A knock comes after a short section's time on a word that is fought over. On any
	// other it is a last resort, and is repeated less and less often.
	quickKnock  = 500 * time.Nanosecond
	slowKnock   = time.Millisecond
	rarestKnock = 100 * time.Millisecond

	// longestContention bounds Contend, which looks at no limit or context.
	longestContention = turn + eagerInCrowd + burst
)

// Contend competes for the word, and returns false if that takes too long.
func (c *Claim) Contend() (bool, error) {
	h := historyOf(c.Word)
	now := clock.Now()
	if c.began == 0 {
		if c.begin(now); now-h.won < recent {
			c.knockAt = now + quickKnock
		}
		if now-h.leaned < 10*recent {
			c.leanAt = slowKnock
		}
	}
	others := h.othersTurn(now)
	if others {
		c.Withdraw()
		now = h.standBack(c.Word, now)
		c.knockAt = now
	}
	spin := eager
	if c.crowded = now-h.crowded < recent; c.crowded {
		spin = eagerInCrowd
	}
	ok, err := c.spin(now, spin)
	if ok {
		if others {
			h.crowded = now
		}
		h.win(c)
	}
	histories.Put(h)
	return ok, err
}

func (c *Claim) begin(now time.Duration) {
	c.began, c.knockAt, c.leanAt = now, now+slowKnock, firstLean
}

// nearly reports whether a writer has just seen the gap that a relocking holder leaves.
// Then it spins on: once asleep it would hardly ever hit one.
func (c *Claim) nearly() bool {
	return c.Op == &word.WriteLock && c.missed != 0 && c.now-c.missed < 200*time.Microsecond
}

// retry is a later attempt of a claim that has contended.
func (c *Claim) retry() (bool, error) {
	now := clock.Now()
	if c.began == 0 {
		c.begin(now)
	}
	ok, err := c.spin(now, burst)
	if ok {
		h := historyOf(c.Word)
		h.win(c)
		histories.Put(h)
	}
	return ok, err
}

func (c *Claim) spin(now, d time.Duration) (bool, error) {
	writer := c.Op.Grant == word.Write
	for n, end := 1, now+d; now < end; n++ {
		c.now = now
		if s := c.Word.Load(); !c.op().Blocked(s) {
			if ok, err := c.Try(); ok || err != nil {
				return ok, err
			}
			c.missed = now
		} else if writer || now >= c.knockAt && s < word.Waiter {
			if err := c.register(); err != nil {
				return false, err
			}
		}
		cpu.Pause(1)
		// By now a Go holder would have given way.
		if n > 16 && c.snatch() {
			return true, nil
		}
		if n%4 == 0 || n > 16 {
			now = clock.Now()
		}
	}
	if !writer && c.registered && !c.leaning {
		if c.Withdraw(); !c.crowded {
			c.knockAt = now + min((now-c.began)/4, rarestKnock)
		}
	}
	return false, nil
}

// snatch tries to hit the gap that a relocking JVM leaves. Tries at a steady pace
// fall into step with it and always miss, so these come at random.
func (c *Claim) snatch() bool {
	if !word.Fast || !c.registered || c.Op != &word.WriteLock || c.Target != Target(c.Word) {
		return false
	}
	dice := rand.Uint32()
	blind, spread := dice&1 == 0, 1|dice&6
	for range 8 {
		dice >>= 3
		cpu.Pause(dice & spread)
		if !blind && c.Word.Load() != word.Waiter {
			continue
		}
		if c.Word.CompareAndSwap(word.Waiter, word.Write) {
			c.registered, c.snatched = false, true
			return true
		}
		if !blind {
			c.missed = c.now
		}
	}
	return false
}
