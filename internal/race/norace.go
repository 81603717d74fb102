//go:build !race

// Package race tells the race detector about the order that a lock imposes.
package race

// Enabled reports whether the detector is built in.
const Enabled = false

// Release does nothing without the detector.
func Release(uintptr, bool) {}

// Acquire does nothing without the detector.
func Acquire(uintptr, bool) {}
