package engine

import (
	"iter"

	"github.com/seglock/seglock/internal/atom"
)

// Whose records there are, and which of those processes live.

// A found record is one that a scan of the cells has met.
type found struct {
	record
	cell    *atom.Uint64
	wait    *atom.Uint64 // has its place, if it is a waiter's
	notes   *atom.Uint64 // nil in format 1
	lockID  uint32
	process uint64
	pid     int
}

func (f found) id() uint32 { return f.lockID }

// records ranges over all records, of the living and the dead.
func (t *Table) records(v *view) iter.Seq[found] {
	if t.version.Load() == 1 && t.format1 != nil {
		return t.format1.records
	}
	return func(yield func(found) bool) {
		for _, b := range v.blocks {
			if !b.records(yield) {
				return
			}
		}
	}
}

func (b *block) records(yield func(found) bool) bool {
	for i, owned := 0, b.owner.Load() != 0; i < len(b.cells) && owned; i++ {
		if r := record(b.cells[i].record.Load()); !r.free() && !yield(b.found(i, r)) {
			return false
		}
	}
	return true
}

// found reads the owner after the record, since the block may have gone to another process.
func (b *block) found(i int, r record) found {
	c := &b.cells[i]
	return found{r, &c.record, &c.wait, &c.note, r.id(), b.owner.Load(), int(b.pid.Load())}
}

// hinted returns the record that l's line points to, if that is one of l's.
func (l Lock) hinted(v *view) (found, bool) {
	if at := int(l.line().holder.Load() - 1); at >= 0 && at < len(v.blocks)*cellsPerBlock {
		b := v.blocks[at/cellsPerBlock]
		if r := record(b.cells[at%cellsPerBlock].record.Load()); r.id() == l.ID() {
			return b.found(at%cellsPerBlock, r), true
		}
	}
	return found{}, false
}

// records ranges over those of l, the hinted one first. Any other takes a search of the whole
// table, so the one at which the caller stops becomes the hint.
func (l Lock) records(v *view) iter.Seq[found] {
	return func(yield func(found) bool) {
		first, ok := l.hinted(v)
		if ok && !yield(first) {
			return
		}
		id := l.ID()
		for number, b := range v.blocks {
			for i, owned := 0, b.owner.Load() != 0; i < len(b.cells) && owned; i++ {
				cell := &b.cells[i].record
				if r := record(cell.Load()); r.id() == id && (cell != first.cell || r != first.record) && !yield(b.found(i, r)) {
					l.line().holder.Store(uint32(1 + number*cellsPerBlock + i))
					return
				}
			}
		}
	}
}

// A fate is what the kernel says of a process.
type fate uint8

const (
	alive     fate = iota // also when in doubt
	inherited             // dead, but a child keeps its holds alive
	dead
)

// fates remembers the answers for one pass, so that all of a process's records agree.
type fates struct {
	table *Table
	known map[uint64]fate
}

func (t *Table) fates() fates { return fates{t, map[uint64]fate{0: alive, t.id: alive}} }

func (f fates) of(process uint64) fate {
	answer, ok := f.known[process]
	if !ok {
		// In this order: a process gets its heirs while it lives.
		switch {
		case f.table.mayBeLocked(byteOf(lives, process)):
		case f.table.mayBeLocked(byteOf(heirs, process)):
			answer = inherited
		default:
			answer = dead
		}
		f.known[process] = answer
	}
	return answer
}

// gone reports whether a record is to be undone. A child inherits only holds.
func (f fate) gone(r record) bool { return f == dead || f == inherited && !r.held() }

// deadBlocks returns the blocks that a recovery has work on, by number.
func (f fates) deadBlocks(v *view) (blocks map[int]fate) {
	for number, b := range v.blocks {
		process := b.owner.Load()
		state := f.of(process)
		// It may have given the block up, to a living process, before it ended.
		if state != alive && b.owner.Load() == process && (state == dead || b.inherited.Load() == 0) {
			if blocks == nil {
				blocks = map[int]fate{}
			}
			blocks[number] = state
		}
	}
	return blocks
}
