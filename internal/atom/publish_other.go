//go:build !amd64 || seglock_sim

package atom

// Publish is Store where no cheaper ordered store exists.
func Publish(cell *Uint64, v uint64) { cell.Store(v) }

// Publish32 is Publish for 32 bits.
func Publish32(cell *Uint32, v uint32) { cell.Store(v) }
