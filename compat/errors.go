package compat

import (
	"errors"

	"github.com/seglock/seglock/internal/mapped"
)

// What can be wrong with a file. Each comes wrapped in an error that says more.
var (
	// ErrNotMap means that the file is something else, such as a map of version 2
	// or a Chronicle Queue.
	ErrNotMap = errors.New("not a Chronicle Map 3 file")
	// ErrNotReady means that the file stayed empty, half created or marked as under
	// recovery for as long as Open waited.
	ErrNotReady = errors.New("map is not ready")
	// ErrDamaged means that the file is cut short or contradicts itself.
	ErrDamaged = errors.New("map is damaged")
	// ErrUnsupported means that the map is sound but the call cannot be made on it,
	// as with a custom size marshaller. It is [errors.ErrUnsupported].
	ErrUnsupported = errors.ErrUnsupported
)

// What can be wrong with a call.
var (
	// ErrNotFound means that the map has no such key.
	ErrNotFound = errors.New("key not found")
	// ErrLength means that a value does not have the length that it must have.
	ErrLength = errors.New("wrong length")
	// ErrClosed means that the map has been closed. It is offheap.ErrClosed.
	ErrClosed = mapped.ErrClosed
	// ErrReadOnly means that the call needs a lock and the map came from
	// [OpenReadOnly]. It is offheap.ErrReadOnly.
	ErrReadOnly = mapped.ErrReadOnly
)
