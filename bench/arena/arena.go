// Package arena lays out the mapped file that the harness shares with its
// workers. The C and Java peers repeat the layout.
package arena

import (
	"fmt"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"github.com/seglock/seglock/rwulock"
)

// Name is the arena's file name in the directory of a run, and Size its length.
const (
	Name = "arena"
	Size = int64(unsafe.Sizeof(Arena{}))
)

// The phases of a round.
const (
	Gathering = iota
	Running
	Stopped
)

// Arena is the file's content. What is written at different times lies 128
// bytes apart, since processors fetch cache lines in pairs.
type Arena struct {
	Word rwulock.Lock // 0: ours and Chronicle's
	_    [120]byte
	_    [128]byte // 128: glibc's rwlock
	_    [128]byte // 256: glibc's robust mutex

	Data // 384

	Phase atomic.Int64 // 512
	Params
	_ [48]byte

	Arrived atomic.Int64 // 640: workers that wait for Running
	Torn    atomic.Int64 // set by a reader that found Digest wrong
	_       [112]byte

	Turn     atomic.Int64 // 768: whose move it is in a hand-over
	Released int64        // when the holder let go
	_        [240]byte

	Slots  [128]Slot // 1024
	Shards [64]Shard
	Crowd  [1000]Line // for goroutines that wait on many locks
}

// Data is what a lock guards. Outside a write, Digest is Work(Counter).
type Data struct {
	Counter, Digest uint64
	_               [112]byte
}

// Shard is one of the locks of a program, in each language, and what it guards.
type Shard struct {
	Word rwulock.Lock
	_    [120]byte
	_    [128]byte // glibc's rwlock
	Data
}

// Line is a lock with a cache line to itself.
type Line struct {
	rwulock.Lock
	_ [56]byte
}

// Params are the settings of a round.
type Params struct {
	Rounds      int64 // of Work in the critical section
	ReadPercent int64
	Upgrade     int64 // 1: a write takes the update lock, works, then upgrades
	Timed       int64 // a program records one wait in this many, a power of two
	Hold        int64 // mean nanoseconds for which the lock is held before a hand-over
	Waiters     int64 // threads to park, alternately as writers and readers
	Locks       int64 // Shards in use, or lines of Crowd to park on; 0 for the named lock
	// Zero is always zero, which no compiler knows. A section starts from the last
	// one's result masked with it, or the processor would run the two overlapped, by
	// an amount that differs between the languages.
	Zero uint64
	Work int64 // mean rounds of Work between two operations of a program
}

// Slot is one worker's account of a round.
type Slot struct {
	Ops, Writes int64
	Allocated   int64 // bytes
	Compiling   int64 // milliseconds that the JIT compiler ran
	Longest     int64 // nanoseconds
	_           [88]byte
	Waits       [2048]int64 // a histogram; see Record
}

// At lays an Arena over a mapping.
func At(mem []byte) (*Arena, error) {
	if int64(len(mem)) < Size {
		return nil, fmt.Errorf("an arena needs %d bytes, not %d", Size, len(mem))
	}
	// An Arena holds no pointers, and a mapping is page-aligned.
	return (*Arena)(unsafe.Pointer(&mem[0])), nil
}

// Running reports whether the round is still on.
func (a *Arena) Running() bool { return a.Phase.Load() == Running }

// Work is the critical section: a chain in which each step needs the last, so
// that no compiler can shorten it and it takes as long in every language.
func Work(x uint64, rounds int64) uint64 {
	for range rounds {
		x = (x ^ x>>29) * 0x9E3779B97F4A7C15
	}
	return x
}

// Record counts a wait in a histogram with 32 buckets to each power of two.
func (s *Slot) Record(ns int64) {
	shift := bits.Len64(uint64(ns) >> 6)
	s.Waits[int64(shift)<<5+ns>>shift]++
	s.Longest = max(s.Longest, ns)
}

// Add merges another slot into s.
func (s *Slot) Add(o *Slot) {
	s.Ops += o.Ops
	s.Writes += o.Writes
	s.Allocated += o.Allocated
	s.Compiling += o.Compiling
	s.Longest = max(s.Longest, o.Longest)
	for i, n := range &o.Waits {
		s.Waits[i] += n
	}
}

// Quantile returns the nanoseconds within which the fraction q of the recorded
// waits ended. It errs upwards, by at most a thirty-second.
func (s *Slot) Quantile(q float64) int64 {
	var total, seen int64
	for _, n := range &s.Waits {
		total += n
	}
	for i, n := range &s.Waits {
		if seen += n; n > 0 && float64(seen) >= q*float64(total) {
			shift := max(i>>5-1, 0)
			return min(int64(i-shift<<5+1)<<shift-1, s.Longest)
		}
	}
	return 0
}
