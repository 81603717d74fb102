//go:build !linux

package cpu

// Yield does nothing here.
func Yield() {}
