package compat

import (
	"errors"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/rescue"
)

// What can be wrong with a file. Each comes wrapped in an error that says more.
var (
	// ErrNotMap means that the file is something else, such as a map of version 2
	// or a Chronicle Queue.
	ErrNotMap = chronicle.ErrNotMap
	// ErrNotReady means that the file stayed empty, half created or marked as under
	// recovery for as long as Open waited.
	ErrNotReady = chronicle.ErrNotReady
	// ErrDamaged means that the file is cut short or contradicts itself.
	ErrDamaged = chronicle.ErrDamaged
	// ErrSideTable means that [OpenTracked] could not open or create the side table,
	// as in a read-only folder. [Open] does without.
	ErrSideTable = rescue.ErrSideTable
)

// What can be wrong with a call. Calls also return the errors of packages rwulock,
// timeout, offheap and locktable, and [errors.ErrUnsupported] if the map is sound but
// does not allow them, as with a custom size marshaller.
var (
	// ErrNotFound means that the map has no such key.
	ErrNotFound = chronicle.ErrNotFound
	// ErrLength means that a key or value does not have the length that it must have.
	ErrLength = chronicle.ErrLength
	// ErrTooLarge means that a key and its value need more chunks than the map allows one entry.
	ErrTooLarge = chronicle.ErrTooLarge
	// ErrFull means that a segment has no room for an entry, and that the map has
	// all the extra tiers that its maxBloatFactor allows, or that the file cannot grow
	// because a JVM may have it open.
	ErrFull = chronicle.ErrFull
	// ErrType means that the map's keys or values are not of the type that the call is for.
	ErrType = errors.New("wrong type")
)
