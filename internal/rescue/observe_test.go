package rescue

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

func TestTraceTellsStuckFromBusy(t *testing.T) {
	for name, c := range map[string]struct {
		words      []uint64 // repeated
		living     rwulock.Mode
		hold, wait bool
	}{
		"dead reader":                        {words: []uint64{r}, hold: true},
		"dead reader among living ones":      {words: []uint64{3 * r, 2 * r, r}, hold: true},
		"dead writer with waiters behind it": {words: []uint64{w, w + q, w + 2*q}, hold: true},
		"dead waiter":                        {words: []uint64{q}, wait: true},
		"dead waiter that writers pass":      {words: []uint64{w + q, q}, wait: true},
		"seen clear once":                    {words: append(slices.Repeat([]uint64{w}, 99), 0)},
		"crowd of readers":                   {words: []uint64{4 * r, 5 * r, 3 * r, 2 * r, 4 * r, 3 * r}},
		"crowd of writers":                   {words: []uint64{w + 2*q, w + q, 2 * q, w + 3*q, u + 2*q}},
		"living tracked writer":              {words: []uint64{w + q}, living: rwulock.Write},
		"upgrade behind a tracked reader":    {words: []uint64{r + u + q}, living: rwulock.Read},
		"upgrade behind a dead reader":       {words: []uint64{r + u + q}, hold: true},
		"living tracked reader among JVMs":   {words: []uint64{2 * r, 2 * r, r}, living: rwulock.Read},
		"dead reader beside a tracked one":   {words: []uint64{2 * r}, living: rwulock.Read, hold: true},
	} {
		status := func(bits uint64) Status {
			s := Status{Word: bits}
			if c.living != 0 {
				s.Holders = []engine.Party{{PID: 1, Mode: c.living}}
			}
			return s
		}
		tr := &trace{last: status(c.words[0]), floor: c.words[0]}
		for _, bits := range slices.Repeat(c.words, 20) {
			tr.add(status(bits))
		}
		assert.Equal(t, [2]bool{c.hold, c.wait}, [2]bool{tr.stayed()&word.Holds != 0, tr.stayed() == q}, name)
	}
}
