package chronicle

import (
	"sync/atomic"
	"unsafe"
)

// JVMs change slots and counters beside our readers, so these are read atomically.
// Slicing checks the bounds, parseHeader has checked the alignment, and the
// targets hold no pointers.

func load32(mem []byte, off int64) uint32 {
	return atomic.LoadUint32((*uint32)(unsafe.Pointer((*[4]byte)(mem[off:]))))
}

func load64(mem []byte, off int64) uint64 {
	return atomic.LoadUint64((*uint64)(unsafe.Pointer((*[8]byte)(mem[off:]))))
}
