package wait

import (
	"sync"
	"time"

	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/cpu"
	"github.com/seglock/seglock/internal/word"
)

var (
	rapid        = 600 * time.Nanosecond
	hotStreak    = 4
	longestTurn  = 24 * time.Microsecond
	shortestTurn = 250 * time.Nanosecond
	eager        = 4 * time.Microsecond
	deference    = time.Microsecond
)

const longestContention = 50 * time.Microsecond

// Defers reports whether op should let a registered writer have the free lock.
func Defers(op *word.Op, s uint64) bool {
	return op == &word.WriteLock && s&word.Holds == 0 && s != 0
}

type history struct {
	last, turnEnds, cut time.Duration
	streak, disturbed   int
}

var histories = sync.Pool{New: func() any { return new(history) }}

// Contend competes for the word for some microseconds, without leaving the CPU.
func (c *Claim) Contend() (bool, error) {
	h := histories.Get().(*history)
	defer histories.Put(h)
	now := clock.Now()
	stood := false
	if now < h.turnEnds {
		h.disturbed++
	} else if now-h.last > rapid {
		h.streak = max(h.streak-2, 0)
	} else if h.streak++; h.streak >= hotStreak {
		turn := longestTurn - h.cut
		if h.disturbed > int(turn/time.Microsecond)+hotStreak {
			turn = max(turn/2, shortestTurn)
		} else {
			turn = min(turn*2, longestTurn)
		}
		h.cut, h.streak, h.disturbed, stood = longestTurn-turn, 0, 0, true
		for end := now + turn; now < end; now = clock.Now() {
			cpu.Pause(4)
		}
	}
	for began := now; now-began < eager; now = clock.Now() {
		if stood || c.registered || now-began > deference || !Defers(c.Op, c.Target.Load()) {
			if ok, err := c.Try(); ok || err != nil {
				h.last = now
				if stood {
					h.turnEnds = now + (longestTurn-h.cut)*3/4
				}
				return ok, err
			}
			if err := c.Register(); err != nil {
				return false, err
			}
		}
		cpu.Pause(1)
	}
	return false, nil
}
