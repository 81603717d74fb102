//go:build !(amd64 || 386 || arm64)

// Package cpu gives the processor's spin-wait hint, and the kernel's.
package cpu

// Pause idles for a time proportional to n.
//
//go:noinline
func Pause(n uint32) {
	for i := n * 32; i > 0; i-- {
	}
}
