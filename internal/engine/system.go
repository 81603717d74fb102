package engine

import (
	"context"
	"time"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/mapped"
)

// system is all that the protocols need besides memory. Outside tests it is a [kernel].
type system interface {
	size() (int64, error)
	// grow makes the file at least so long, on disk too.
	grow(size int64) error
	sync() error
	mapOwn(off, n int64) ([]byte, error)
	mapForeign(off, n int64) ([]byte, error)
	origin() origin

	// setLock takes or drops a file lock of this process, without waiting.
	setLock(r mapped.Range, k mapped.Kind) (bool, error)
	lockOpening(ctx context.Context) error
	// locked reports whether anyone else has a file lock in r.
	locked(r mapped.Range) (bool, error)
	// disinherit ends the file locks that children have kept, and close all others.
	disinherit() error
	close() error

	now() time.Duration
	// wall is a clock that all processes share. It may jump.
	wall() time.Duration
	// yield passes a moment in which another goroutine is expected to change a cell from v.
	yield(cell *atom.Uint64, v uint64)
	// park sleeps for up to d, or until ctx ends, and returns true if it was woken.
	park(ctx context.Context, wakeUp <-chan struct{}, d time.Duration, precise bool) bool
	spawn(fn func())
	// sleep returns within d, and soon after wake. But up to so many times, a wake that
	// finds the futex still at v only starts d anew.
	sleep(futex *atom.Uint32, v uint32, d time.Duration, renewals int)
	// wake reports whether someone was asleep.
	wake(futex *atom.Uint32) bool
}

// longestPoll bounds the sleep of a waiter whom nobody will wake. Where that is everyone,
// it keeps a long wait near 1% of a core.
func (t *Table) longestPoll() time.Duration {
	if t.futex {
		return untilNext(beat, t.sys.now())
	}
	return 8 * time.Millisecond
}
