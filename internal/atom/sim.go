//go:build seglock_sim

package atom

import "unsafe"

// A Scheduler is told of every access to a cell or a mutex, by its address.
type Scheduler interface {
	// Before may let others run first. Between it and After nobody does.
	Before(addr uintptr, writes bool)
	After(before, after uint64)
	// Lock returns once held is false. The stamp is the scheduler's own.
	Lock(addr uintptr, held *bool, stamp *uint64)
	Unlock(stamp *uint64)
}

// Hook is the scheduler of the present run, if there is one.
var Hook Scheduler

type cell[T uint32 | uint64] struct{ v T }

// Uint64 is a shared 64-bit cell.
type Uint64 = cell[uint64]

// Uint32 is a shared 32-bit cell.
type Uint32 = cell[uint32]

// apply is atomic because the scheduler runs one actor at a time. A load has no change.
func (c *cell[T]) apply(change func(T) T) T {
	if Hook != nil {
		Hook.Before(uintptr(unsafe.Pointer(c)), change != nil)
	}
	old := c.v
	if change != nil {
		c.v = change(old)
	}
	if Hook != nil {
		Hook.After(uint64(old), uint64(c.v))
	}
	return old
}

func (c *cell[T]) Load() T      { return c.apply(nil) }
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

// Mutex is a mutex that may be held across accesses to cells.
type Mutex struct {
	held  bool
	stamp uint64
}

// Lock waits for m.
func (m *Mutex) Lock() {
	if Hook != nil {
		Hook.Lock(uintptr(unsafe.Pointer(m)), &m.held, &m.stamp)
	}
	m.held = true
}

// Unlock releases m.
func (m *Mutex) Unlock() {
	if m.held = false; Hook != nil {
		Hook.Unlock(&m.stamp)
	}
}
