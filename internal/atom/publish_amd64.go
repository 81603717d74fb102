//go:build !seglock_sim

package atom

import "unsafe"

// Publish stores v so that whoever sees it, or any later atomic write of the
// caller's, also sees the caller's earlier writes. Unlike Store, it does not
// hold back the caller's later loads.
//
// Every amd64 store has that property, and the compiler moves none across an
// atomic operation. Store would cost as much as a CAS.
func Publish(cell *Uint64, v uint64) { *(*uint64)(unsafe.Pointer(cell)) = v }

// Publish32 is Publish for 32 bits.
func Publish32(cell *Uint32, v uint32) { *(*uint32)(unsafe.Pointer(cell)) = v }
