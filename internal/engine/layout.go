package engine

import (
	"unsafe"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/word"
)

// The parts of the file that change. docs/table-format.md describes the same layout,
// and a test pins its offsets.

const (
	cacheLine = 64
	sharedAt  = 64
	groupsAt  = 4096
)

// File locks, on bytes that no table reaches.
var (
	// opening is held while a process creates, migrates, joins or leaves.
	opening = mapped.Range{Start: 1 << 60, Len: 1}
	// recovering admits one process at a time to the records of the dead.
	recovering = mapped.Range{Start: 1<<60 + 1, Len: 1}
	// inUse is shared by all who have the table open.
	inUse = mapped.Range{Start: 1<<60 + 2, Len: 1}
	// lives has a byte for each process id, locked for as long as that process lives.
	// Ids are never reused, so whoever is dead stays dead.
	lives = mapped.Range{Start: 1 << 61, Len: 1 << 61}
	// heirs is the same for the children that keep a process's holds alive.
	heirs = mapped.Range{Start: 1 << 62, Len: 1 << 61}
)

// byteOf returns a process's own byte of lives or heirs.
func byteOf(r mapped.Range, id uint64) mapped.Range {
	return mapped.Range{Start: r.Start + int64(id)&(r.Len-1), Len: 1}
}

// shared is the changing part of the header.
type shared struct {
	lastID    atom.Uint64 // the last process id given out
	slotsUsed atom.Uint64 // in format 1 only
	dirty     atom.Uint64 // 1 from the first open until the last close
	// Hashes of the boot, the table file and the foreign file that the records are about.
	boot, file, foreign atom.Uint64
	// Hashes of the same two files that survive a change of the device's number.
	lastingFile, lastingForeign atom.Uint64

	firstExtent atom.Uint64
	seed        atom.Uint64 // of the names' hash
	orphans     atom.Uint64 // counts the times that a line was flagged orphaned
	// As in origin, when the last process joined.
	bootedAt, uptime atom.Uint64
	lookedAt         atom.Uint32 // as in a line, for the holders of all locks
	rows             atom.Uint32 // of a slice
	watchers         atom.Uint32 // a futex that never changes; see follow.go
	_                [12]byte
	names            counters
}

// A line is one lock. In a side table's group its word is unused.
type line struct {
	word word.Word
	// gate is not zero while a waiter insists on its turn, and queued while anyone
	// waits. Both may stay so afterwards, until a scan of the queue finds no such waiter.
	gate     atom.Uint64
	flags    atom.Uint32
	queued   atom.Uint32
	tickets  atom.Uint64
	variable atom.Uint64
	deadPID  atom.Uint64 // of the last process that left a suspect or a mark
	releases atom.Uint64 // counts the write unlocks that someone waited to see
	// holder is the address of a cell that had a hold of late, or zero. It only saves a search.
	holder atom.Uint32
	// lookedAt is the stamp of the last look for the dead. See look.go.
	lookedAt atom.Uint32
}

// The bits of line.flags.
const (
	inconsistent uint32 = 1 << iota
	barred              // a recovery is counting the holders; nobody may acquire
	// On a word shared with outsiders: what a dead process may have left in it.
	suspectRead
	suspectUpdate
	suspectWrite
	suspectWait
	orphaned // the word's update or write lock is proven to be a dead process's

	suspects = suspectRead | suspectUpdate | suspectWrite | suspectWait | orphaned
)

// A block has cells for the records of one process. A process's first block is its
// home, whose number stands for it in the queues.
type block struct {
	owner     atom.Uint64 // a process id, or zero if free
	pid       atom.Uint64 // for people only
	heartbeat atom.Uint64 // the wall clock when its waiters were last looked after
	// futex is what the process sleeps on. Bit 0 says that it may be asleep, and a
	// signal adds 1. See follow.go for the other bits, in which 814d5c1 counts signals.
	futex atom.Uint32
	// inherited is 1 once the process is dead, and all but its children's holds is undone.
	inherited atom.Uint32
	// woken has a bit for each bucket of places, set if one of the process's was woken there.
	woken [4]atom.Uint64
	cells [cellsPerBlock]cell
}

// A cell has a cache line to itself, since each may be used on another core.
type cell struct {
	record atom.Uint64
	wait   atom.Uint64 // a waiter's place, for Status only
	note   atom.Uint64 // see note.go
	// address is its number among all cells, from one. Only its block's owner uses it.
	address uint32
	_       [36]byte
}

// A bucket has the bindings of a few names. See names.go.
type bucket struct {
	version  atom.Uint64
	bindings [namesInBucket]atom.Uint64
}

// counters are a group's Stats.
type counters struct {
	contended, slept, timedOut, waited, recovered atom.Uint64
	// defined is 1 in a group that was added later, once its definition is whole.
	defined atom.Uint64
	_       [16]byte
}

type mappable interface {
	shared | line | block | bucket | counters | slot | [MaxName]byte | atom.Uint64 | atom.Uint32
}

// carve takes n values off the front of mem. None of these types has a pointer, every
// part starts on a multiple of 8, and the slicing checks the length.
func carve[T mappable](mem *[]byte, n int) []T {
	size := n * int(sizeOf[T]())
	part := (*mem)[:size]
	*mem = (*mem)[size:]
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(part))), n)
}

func sizeOf[T mappable]() int64 { return int64(unsafe.Sizeof(*new(T))) }
