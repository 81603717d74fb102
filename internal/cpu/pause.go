//go:build amd64 || 386 || arm64

// Package cpu gives the processor's spin-wait hint, and the kernel's.
package cpu

// Pause executes the hint n times.
func Pause(n uint32)
