package engine

import (
	"github.com/seglock/seglock/internal/atom"
)

// Format 1 begins as format 2 does, up to the end of the groups' lines. There follow a
// slot for each owner and a note for each pair of owner and lock, in place of extents.
// A note has its shares where a record has them.

// MaxOwners is the most owners that format 1 had room for.
const MaxOwners = 1 << 16

type format1 struct {
	shared *shared
	slots  []slot
	notes  []atom.Uint64
	row    int
	// unused are the words that format 2 needs to be zero.
	unused [2][]atom.Uint64
}

type slot struct {
	process, pid atom.Uint64
	want         atom.Uint64 // kind in bits 0 to 2, lock in bits 4 to 23, then a ticket
	_            [40]byte
}

func (d definition) notesInRow() int64 { return (d.locks() + 7) &^ 7 }

func newFormat1(s *shared, mem []byte, d definition) *format1 {
	f := &format1{shared: s, row: int(d.notesInRow())}
	for i, part := range [][]byte{mem[1024:groupsAt], mem[d.base():]} {
		f.unused[i] = carve[atom.Uint64](&part, len(part)/8)
	}
	rest := mem[d.base():]
	f.slots, f.notes = carve[slot](&rest, d.owners), carve[atom.Uint64](&rest, d.owners*f.row)
	return f
}

// records presents the notes and the places in queues as records.
func (f *format1) records(yield func(found) bool) {
	for i := range min(f.shared.slotsUsed.Load(), uint64(len(f.slots))) {
		s, notes := &f.slots[i], f.notes[int(i)*f.row:][:f.row]
		process, want := s.process.Load(), s.want.Load()
		for lock := 0; lock < len(notes) && process != 0; lock++ {
			r := record(notes[lock].Load())
			waits := want != 0 && want>>4&(maxLocks-1) == uint64(lock)
			if r&sharesMask == 0 && !waits {
				continue
			}
			e := found{r, &notes[lock], new(atom.Uint64), nil, uint32(lock + 1), process, int(s.pid.Load())}
			if waits {
				e.wait.Store(want&uint64(kindMask) | want>>24<<ticketShift)
			}
			if !yield(e) {
				return
			}
		}
	}
}

// migrate turns a scrubbed table into format 2. Until its last store the file is a
// sound one of format 1. It keeps its length, which the extents will use: cutting it
// would crash whoever has all of it mapped.
func (t *Table) migrate() error {
	t.shared.slotsUsed.Store(0)
	for _, part := range t.format1.unused {
		zero(part)
	}
	if err := t.sys.sync(); err != nil {
		return err
	}
	t.version.Store(version)
	return nil
}

// zero leaves clean the pages that are zero already.
func zero(cells []atom.Uint64) {
	for i := range cells {
		if cells[i].Load() != 0 {
			cells[i].Store(0)
		}
	}
}
