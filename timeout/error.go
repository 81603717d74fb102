package timeout

import (
	"fmt"
	"time"

	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/word"
)

// ErrExpired means that a wait reached its [Limit]. A wait that its context
// ended reports the context's error instead.
var ErrExpired = budget.ErrExpired

// Error reports a wait that ended without the lock.
type Error struct {
	Wanted   string        // such as "read lock" or "upgrade to write lock"
	Elapsed  time.Duration // how long the caller waited
	Attempts int           // how often it tried
	State    uint64        // the word afterwards; convert it to rwulock.State
	Err      error         // ErrExpired or the context's error
}

func (e *Error) Error() string {
	return fmt.Sprintf("%s: %v after %v: %s", e.Wanted, e.Err, e.Elapsed.Round(time.Microsecond), word.Describe(e.State))
}

// Unwrap returns e.Err.
func (e *Error) Unwrap() error { return e.Err }

// A LockError is an [Error] from a lock table or a tracked map, which know more.
type LockError struct {
	// Lock is the lock's name. That of a group's lock is like "accounts[7]".
	Lock string
	// Holders are the ids of the tracked processes that were in the way.
	Holders []int
	// Err wraps the Error.
	Err error
}

func (e *LockError) Error() string { return e.Err.Error() }

// Unwrap returns e.Err.
func (e *LockError) Unwrap() error { return e.Err }
