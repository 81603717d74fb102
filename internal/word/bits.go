// Package word is Chronicle's lock word and its transitions. Every lock in the
// module changes its word through this package.
package word

import (
	"errors"
	"fmt"
)

// The word, from bit 0 up: 30 bits of readers, the update bit, the write bit,
// and 32 bits that count the waiting writers.
//
// Java sees a writer only when the low half equals Write, so the word must not
// pass through any other state with that bit set, however briefly. That rules
// out adding first and undoing later: every change is one CAS.
const (
	Reader uint64 = 1
	Update uint64 = 1 << 30
	Write  uint64 = 1 << 31
	Waiter uint64 = 1 << 32

	Readers = Update - 1
	Holds   = Waiter - 1
	Waiters = ^Holds

	maxWaiters = 1<<31 - 1
)

// Package rwulock exports and documents these.
var (
	ErrNotHeld        = errors.New("lock is not held in that mode")
	ErrReaderOverflow = errors.New("reader count is at its maximum")
	ErrWaitOverflow   = errors.New("wait count is at its maximum")
	ErrWaitUnderflow  = errors.New("no wait is registered")
	ErrInvalidState   = errors.New("lock word is in an impossible state")
	ErrMisaligned     = errors.New("lock word is not 8-byte aligned")
	ErrOutOfRange     = errors.New("out of range")
)

// Valid reports whether the lock's procedures can produce s.
func Valid(s uint64) bool {
	return (s&Write == 0 || s&Holds == Write) && s/Waiter <= maxWaiters
}

// Describe decodes s for people.
func Describe(s uint64) string {
	text := fmt.Sprintf("readers=%d update=%t write=%t waiters=%d", s&Readers, s&Update != 0, s&Write != 0, s/Waiter)
	if !Valid(s) {
		text += fmt.Sprintf(" (impossible word %#016x)", s)
	}
	return text
}

// Exclusive is the two holds under which data may change.
const Exclusive = Update | Write

// Min, Plus and Minus work on shares of a word part by part: readers, the update lock, the
// write lock and waits. No part overflows into another.

// Min returns what a and b have in common.
func Min(a, b uint64) uint64 {
	return min(a&Readers, b&Readers) | a&b&Exclusive | min(a&Waiters, b&Waiters)
}

// Plus returns what a and b have together.
func Plus(a, b uint64) uint64 {
	return min(a&Readers+b&Readers, Readers) | (a|b)&Exclusive | min(a/Waiter+b/Waiter, maxWaiters)*Waiter
}

// Minus returns what a has beyond b.
func Minus(a, b uint64) uint64 { return a - Min(a, b) }

// HoldOf returns the share of a hold in a mode of package rwulock, or zero for no mode.
func HoldOf[Mode ~uint8 | ~uint64](mode Mode) uint64 { return holds[mode&3] }

var holds = [4]uint64{0, Reader, Update, Write}
