//go:build !linux

// Package futex sleeps on, and wakes, a word of shared memory.
package futex

import (
	"time"

	"github.com/seglock/seglock/internal/atom"
)

// Supported reports whether Wait and Wake work across processes.
const Supported = false

// Wait returns at once, which a futex may always do.
func Wait(*atom.Uint32, uint32, time.Duration, int) {}

// Wake has nobody to wake.
func Wake(*atom.Uint32) bool { return false }
