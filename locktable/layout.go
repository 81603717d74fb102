package locktable

import (
	"unsafe"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/word"
)

// The parts of the file that change. docs/table-format.md describes the same
// layout, and a test pins its offsets.

const (
	cacheLine = 64
	sharedAt  = 64
	groupsAt  = 4096
)

// File locks, on bytes that no table reaches.
var (
	// opening is held while a process joins or leaves, and so while one creates.
	opening = mapped.Range{Start: 1 << 60, Len: 1}
	// recovering admits one process at a time to the notes of the dead.
	recovering = mapped.Range{Start: 1<<60 + 1, Len: 1}
	// inUse is shared by all who have the table open.
	inUse = mapped.Range{Start: 1<<60 + 2, Len: 1}
	// lives has a byte for each process id, locked for as long as that process
	// lives. Ids are never reused, so whoever is dead stays dead.
	lives = mapped.Range{Start: 1 << 61, Len: 1 << 61}
	// heirs likewise, shared by the children that keep that process's holds alive.
	heirs = mapped.Range{Start: 1 << 62, Len: 1 << 61}
)

func life(id uint64) mapped.Range {
	return mapped.Range{Start: lives.Start + int64(id)&(lives.Len-1), Len: 1}
}

func heirsOf(id uint64) mapped.Range {
	return mapped.Range{Start: heirs.Start + int64(id)&(heirs.Len-1), Len: 1}
}

// shared is the changing part of the header.
type shared struct {
	lastID    atom.Uint64 // the last process id given out
	highWater atom.Uint64 // no slot from here up has ever been used
	dirty     atom.Uint64 // 1 from the first open until the last close
	// Hashes of the boot, the table file and the foreign file that the notes are about.
	boot, file, foreign atom.Uint64
	// Hashes of the same two files that survive a change of the device's number.
	lastingFile, lastingForeign atom.Uint64
	_                           [896]byte
	// A process sleeps on the bell that its id selects. Bit 0 says that someone may
	// be asleep, and the other bits count rings.
	bells [768]atom.Uint32
}

// A line is one lock. In a side table its word is unused.
type line struct {
	word word.Word
	// gate is not zero while a waiter insists on its turn, and may stay so after
	// it has gone: a newcomer that finds no such waiter clears it.
	gate  atom.Uint64
	flags atom.Uint32
	// asleep tells a releaser to look for someone to wake. Too high wastes a look.
	// It is low only while a woken waiter is on its way, who will raise it again.
	asleep   atom.Uint32
	tickets  atom.Uint64
	variable atom.Uint64
	deadPID  atom.Uint64 // of the last process that left a suspect
	_        [16]byte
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

	suspects = suspectRead | suspectUpdate | suspectWrite | suspectWait
)

// A slot is one owner.
type slot struct {
	process atom.Uint64 // zero if free
	pid     atom.Uint64 // for people only
	want    atom.Uint64 // zero unless the owner is in a queue
	woken   atom.Uint32
	_       [36]byte
}

// counters are a group's Stats.
type counters struct {
	contended, slept, timedOut, waited, recovered atom.Uint64
	_                                             [24]byte
}

// memory is a mapped table.
type memory struct {
	*shared
	counters []counters
	lines    []line
	slots    []slot
	notes    []atom.Uint64 // a row for each slot, with a note for each lock
	row      int
}

func rowLen(c Config) int { return (c.locks() + 7) &^ 7 }

func fileSize(c Config) int64 {
	return groupsAt + int64(len(c.Groups))*(groupSize+cacheLine) + int64(c.locks())*cacheLine +
		int64(c.Owners)*(cacheLine+8*int64(rowLen(c)))
}

func newMemory(mem []byte, c Config) memory {
	header := mem[sharedAt:]
	m := memory{shared: &carve[shared](&header, 1)[0], row: rowLen(c)}
	rest := mem[groupsAt+len(c.Groups)*groupSize:]
	m.counters = carve[counters](&rest, len(c.Groups))
	m.lines = carve[line](&rest, c.locks())
	m.slots = carve[slot](&rest, c.Owners)
	m.notes = carve[atom.Uint64](&rest, c.Owners*m.row)
	return m
}

// carve takes n values off the front of mem. None of these types has a pointer,
// every part starts on a cache line, and the slicing checks the length.
func carve[T shared | counters | line | slot | atom.Uint64](mem *[]byte, n int) []T {
	size := n * int(unsafe.Sizeof(*new(T)))
	part := (*mem)[:size]
	*mem = (*mem)[size:]
	return unsafe.Slice((*T)(unsafe.Pointer(&part[0])), n)
}

// used returns the slots that have ever had an owner.
func (m *memory) used() []slot { return m.slots[:min(m.highWater.Load(), uint64(len(m.slots)))] }

func (m *memory) note(slot, lock int) *atom.Uint64 { return &m.notes[slot*m.row+lock] }

func (m *memory) bell(process uint64) *atom.Uint32 { return &m.bells[process%uint64(len(m.bells))] }
