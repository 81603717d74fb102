//go:build !seglock_sim

// Package atom names the atomic cells that processes share. In a normal build
// they are sync/atomic's own types. With the seglock_sim tag, which only the
// interleaving tests set, every access first reports to a scheduler.
package atom

import "sync/atomic"

// Uint64 is a shared 64-bit cell.
type Uint64 = atomic.Uint64

// Uint32 is a shared 32-bit cell.
type Uint32 = atomic.Uint32
