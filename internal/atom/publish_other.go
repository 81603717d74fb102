//go:build !amd64 || seglock_sim

package atom

// Publish is Store where no cheaper ordered store exists.
func Publish(cell *Uint64, v uint64) { cell.Store(v) }
