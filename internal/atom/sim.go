//go:build seglock_sim

package atom

import "unsafe"

// Hook runs every access to a cell, if it is set. It gets the cell's address, and
// access returns the value before and after.
var Hook func(addr uintptr, access func() (before, after uint64))

type cell[T uint32 | uint64] struct{ v T }

// Uint64 is a shared 64-bit cell.
type Uint64 = cell[uint64]

// Uint32 is a shared 32-bit cell.
type Uint32 = cell[uint32]

// apply is atomic because the scheduler runs one actor at a time.
func (c *cell[T]) apply(change func(T) T) (old T) {
	access := func() (uint64, uint64) {
		old, c.v = c.v, change(c.v)
		return uint64(old), uint64(c.v)
	}
	if Hook == nil {
		access()
	} else {
		Hook(uintptr(unsafe.Pointer(c)), access)
	}
	return old
}

func (c *cell[T]) Load() T      { return c.apply(func(v T) T { return v }) }
func (c *cell[T]) Store(x T)    { c.Swap(x) }
func (c *cell[T]) Swap(x T) T   { return c.apply(func(T) T { return x }) }
func (c *cell[T]) Add(x T) T    { return c.apply(func(v T) T { return v + x }) + x }
func (c *cell[T]) And(mask T) T { return c.apply(func(v T) T { return v & mask }) }
func (c *cell[T]) Or(mask T) T  { return c.apply(func(v T) T { return v | mask }) }

func (c *cell[T]) CompareAndSwap(old, next T) bool {
	return old == c.apply(func(v T) T {
		if v == old {
			return next
		}
		return v
	})
}

// CompareAndSwapLow is a CAS on the low half of a cell.
func CompareAndSwapLow(cell *Uint64, old, next uint32) bool {
	return old == uint32(cell.apply(func(v uint64) uint64 {
		if uint32(v) == old {
			return v>>32<<32 | uint64(next)
		}
		return v
	}))
}

// LoadHigh returns the high half of a cell.
func LoadHigh(cell *Uint64) uint32 { return uint32(cell.Load() >> 32) }

// Simulated reports whether the scheduler is built in.
const Simulated = true

// Bool is a flag that the goroutines of one process share.
type Bool struct{ c Uint32 }

// Load returns the flag.
func (b *Bool) Load() bool { return b.c.Load() != 0 }

// Store sets the flag.
func (b *Bool) Store(v bool) { b.Swap(v) }

// Swap sets the flag, and returns what it was.
func (b *Bool) Swap(v bool) bool {
	if v {
		return b.c.Swap(1) != 0
	}
	return b.c.Swap(0) != 0
}

// Block suspends the caller until ready is true. The scheduler sets it.
var Block func(ready func() bool)

// Mutex is a mutex that may be held across accesses to cells.
type Mutex struct{ held bool }

// Lock waits for m.
func (m *Mutex) Lock() {
	for m.held {
		Block(func() bool { return !m.held })
	}
	m.held = true
}

// Unlock releases m.
func (m *Mutex) Unlock() { m.held = false }
