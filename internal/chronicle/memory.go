package chronicle

import (
	"encoding/binary"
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

// Every store to the file is made by one of the following. Those that publish are
// atomic, and come after all earlier stores for a reader that loads atomically.

func (m *File) beforeStore() {
	if m.BeforeStore != nil {
		m.BeforeStore()
	}
}

func (m *File) publish32(mem []byte, off int64, v uint32) {
	m.beforeStore()
	atomic.StoreUint32((*uint32)(unsafe.Pointer((*[4]byte)(mem[off:]))), v)
}

func (m *File) publish64(mem []byte, off int64, v uint64) {
	m.beforeStore()
	atomic.StoreUint64((*uint64)(unsafe.Pointer((*[8]byte)(mem[off:]))), v)
}

func (m *File) store32(mem []byte, off int64, v uint32) {
	m.beforeStore()
	binary.LittleEndian.PutUint32(mem[off:], v)
}

func (m *File) store64(mem []byte, off int64, v uint64) {
	m.beforeStore()
	binary.LittleEndian.PutUint64(mem[off:], v)
}

// storeBytes returns the offset after b.
func (m *File) storeBytes(mem []byte, off int64, b []byte) int64 {
	if m.BeforeStore != nil {
		for i, c := range b {
			m.BeforeStore()
			mem[off+int64(i)] = c
		}
	} else {
		copy(mem[off:], b)
	}
	return off + int64(len(b))
}

func (m *File) storeZeros(mem []byte) {
	m.beforeStore()
	clear(mem)
}

// swap is a compare-and-swap on the 4 or 8 bytes of mem, which are aligned.
func (m *File) swap(mem []byte, old, v int64) bool {
	m.beforeStore()
	if len(mem) == 4 {
		return atomic.CompareAndSwapInt32((*int32)(unsafe.Pointer((*[4]byte)(mem))), int32(old), int32(v))
	}
	return atomic.CompareAndSwapInt64((*int64)(unsafe.Pointer((*[8]byte)(mem))), old, v)
}

// smallestPage is that of every system.
const smallestPage = 4096

// touch has the kernel make mem writable, so that a full disk faults here and not in the
// middle of a change. It changes nothing, whoever else is writing. A mapping has whole
// pages, so the aligned word around any of its bytes lies within it.
func touch(mem []byte) {
	for i := 0; i < len(mem); {
		p := unsafe.Pointer(&mem[i])
		atomic.AddUint32((*uint32)(unsafe.Add(p, -int(uintptr(p)%4))), 0)
		i += smallestPage - int(uintptr(p)%smallestPage)
	}
}

// storeChanges stores the bytes of v that differ from was, those of one aligned word at
// once. As in touch, that word lies within the mapping.
func (m *File) storeChanges(mem, was, v []byte) {
	for i := 0; i < len(v); {
		p := unsafe.Pointer(&mem[i])
		lead := int(uintptr(p) % 8)
		var mask, bits uint64
		for n := lead; n < 8 && i < len(v); n, i = n+1, i+1 {
			if v[i] != was[i] {
				mask, bits = mask|0xff<<(8*n), bits|uint64(v[i])<<(8*n)
			}
		}
		for cell := (*uint64)(unsafe.Add(p, -lead)); mask != 0; {
			m.beforeStore()
			if old := atomic.LoadUint64(cell); atomic.CompareAndSwapUint64(cell, old, old&^mask|bits) {
				break
			}
		}
	}
}
