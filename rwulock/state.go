package rwulock

import (
	"fmt"

	"github.com/seglock/seglock/internal/word"
)

// The ways in which a call can be wrong. Each leaves the word untouched.
var (
	// ErrNotHeld means a release, upgrade or downgrade of a mode that is not held.
	ErrNotHeld = word.ErrNotHeld
	// ErrReaderOverflow means that 2^30-1 readers hold the lock already.
	ErrReaderOverflow = word.ErrReaderOverflow
	// ErrWaitOverflow means that 2^31-1 waits are registered already.
	ErrWaitOverflow = word.ErrWaitOverflow
	// ErrWaitUnderflow means that there is no registered wait to give up.
	ErrWaitUnderflow = word.ErrWaitUnderflow
	// ErrInvalidState means that the word is not [State.Valid]: it was
	// overwritten, or never was a lock.
	ErrInvalidState = word.ErrInvalidState
	// ErrMisaligned means that a lock's address is not a multiple of 8.
	ErrMisaligned = word.ErrMisaligned
	// ErrOutOfRange means that an offset or index lies outside what it refers to.
	ErrOutOfRange = word.ErrOutOfRange
)

// State is a lock's word at one instant. Bits 0 to 29 count the readers, bit 30
// is the update lock, bit 31 the write lock, and the upper half counts the
// registered waits. Zero is unlocked.
type State uint64

// Readers returns the number of read locks held.
func (s State) Readers() int { return int(uint64(s) & word.Readers) }

// UpdateLocked reports whether the update lock is held.
func (s State) UpdateLocked() bool { return uint64(s)&word.Update != 0 }

// WriteLocked reports whether the write lock is held.
func (s State) WriteLocked() bool { return uint64(s)&word.Holds == word.Write }

// Waiters returns the number of registered waits, which is negative, as in Java,
// if the top bit is set. Goroutines that wait in one process share one.
func (s State) Waiters() int { return int(int32(uint64(s) / word.Waiter)) }

// Valid reports whether the lock's procedures can produce s.
func (s State) Valid() bool { return word.Valid(uint64(s)) }

// String returns text such as "readers=2 update=true write=false waiters=1".
func (s State) String() string { return word.Describe(uint64(s)) }

// Mode is one of the three ways to hold a lock.
type Mode uint8

// The modes, from weakest to strongest.
const (
	Read Mode = iota + 1
	Update
	Write
)

// String returns "read", "update" or "write", and "none" for zero.
func (m Mode) String() string {
	if m > Write {
		return fmt.Sprintf("Mode(%d)", uint8(m))
	}
	return [...]string{"none", "read", "update", "write"}[m]
}

// MarshalText returns the same as String.
func (m Mode) MarshalText() ([]byte, error) { return []byte(m.String()), nil }

// UnmarshalText accepts what MarshalText returns.
func (m *Mode) UnmarshalText(text []byte) error {
	for mode := range Write + 1 {
		if mode.String() == string(text) {
			*m = mode
			return nil
		}
	}
	return fmt.Errorf("unknown lock mode %q: want read, update or write", text)
}
