//go:build seglock_sim

package engine_test

import (
	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/ledger"
	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/internal/word"
)

// Package rescue imports the engine, so only this package can hand it to the scenarios.
// The first verdict is the worst: that everything is the dead's.
func init() {
	engine.SimRecount = func(list func() ([]ledger.Ledger, error)) (func(), func(engine.Census) uint64) {
		c := &rescue.Recount{
			Verdict: rescue.Verdict{Proof: rescue.Counted, Take: word.Holds | word.Waiters},
			List:    list, Untracked: func([]ledger.Ledger) bool { return false },
		}
		return c.Prepare, c.Choose
	}
}
