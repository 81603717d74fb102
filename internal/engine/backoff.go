package engine

import (
	"math/rand/v2"
	"time"

	"github.com/seglock/seglock/internal/clock"
)

// Moving a lock and its data to another core costs several cache misses, more than
// a short section does. A waiter that stays away lets the holder run from its cache.
// Package wait's way, to spin at once unless a lock is hot, is slower in a table.
const (
	firstDelay = 400 * time.Nanosecond // about two such moves
	backOffFor = 8 * time.Microsecond  // more would show in the tail of the waits
)

// A backoff spaces out the first attempts of one wait. Its zero value is ready.
type backoff struct{ spent time.Duration }

// spin spins for a random time that doubles from call to call. After about ten
// microseconds in all it returns false at once: it is time to wait in another way.
func (b *backoff) spin() bool {
	if b.spent >= backOffFor {
		return false
	}
	d := firstDelay + b.spent
	b.spent += d
	clock.Spin(clock.Now(), d/2+rand.N(d/2))
	return true
}
