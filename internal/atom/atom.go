//go:build !seglock_sim

package atom

import (
	"sync"
	"sync/atomic"
	"unsafe"
)

// Uint64 is a shared 64-bit cell.
type Uint64 = atomic.Uint64

// Uint32 is a shared 32-bit cell.
type Uint32 = atomic.Uint32

// Bool is a flag that the goroutines of one process share.
type Bool = atomic.Bool

// Mutex is a mutex that may be held across accesses to cells.
type Mutex = sync.Mutex

// Simulated reports whether the scheduler is built in.
const Simulated = false

// CompareAndSwapLow is a CAS on the low half of a cell, which is its first.
func CompareAndSwapLow(cell *Uint64, old, next uint32) bool {
	return atomic.CompareAndSwapUint32((*uint32)(unsafe.Pointer(cell)), old, next)
}

// LoadHigh returns the high half of a cell.
func LoadHigh(cell *Uint64) uint32 { return atomic.LoadUint32(&(*[2]uint32)(unsafe.Pointer(cell))[1]) }
