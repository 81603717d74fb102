package engine

import (
	"unsafe"

	"github.com/seglock/seglock/internal/atom"
)

// How a process finds a free cell for a record. It uses only blocks of its own, so
// that a block's header says whose its records are.

// cells are a process's blocks.
type cells struct {
	mu     atom.Mutex
	blocks []*block
	// The search for a free cell goes round. If a whole round has found few, blocks are
	// added, so that a search takes a few steps on average.
	next, found int
	fenced      int // how many cells a closed table has found free, and so for good
}

func (own *cells) at(i int) *cell { return &own.blocks[i/cellsPerBlock].cells[i%cellsPerBlock] }

// usual picks a cell of the home block by the calling goroutine's stack. That spreads
// goroutines over cache lines, with nothing shared to count them. Any answer is right.
//
// claimAny leaves those cells alone, so that a long queue for one lock cannot push the
// users of others off their fast path.
func usual() int {
	if atom.Simulated {
		return 0
	}
	var here byte
	return int(uint64(uint32(uintptr(unsafe.Pointer(&here))>>11)*0x9e3779b1) * usualCells >> 32)
}

// claim writes the intent to gain a share of lock id, if c is free.
//
// Close counts a use of each free cell after it has set refusing. So a claim that has
// looked at refusing too early either fails, or is seen by Close.
func (t *Table) claim(c *cell, id uint32, s share) (stamp record) {
	r := record(c.record.Load())
	if stamp = r.next(id); r.free() && !t.refusing.Load() && c.record.CompareAndSwap(uint64(r), stamp.with(0, s)) {
		return stamp
	}
	return 0
}

// claimNear is for a goroutine whose usual cell is taken, as by a hold of its own.
func (t *Table) claimNear(first int, id uint32, s share) (*cell, record, error) {
	for i := range min(4, cellsPerBlock-1) {
		c := &t.home.cells[(first+1+i)%cellsPerBlock]
		if stamp := t.claim(c, id, s); stamp != 0 {
			return c, stamp, nil
		}
	}
	return t.claimAny(id, s)
}

func (t *Table) claimAny(id uint32, s share) (*cell, record, error) {
	own := &t.cells
	own.mu.Lock()
	defer own.mu.Unlock()
	for ; ; own.next++ {
		if err := t.Refusal(); err != nil {
			return nil, 0, err
		}
		if all := len(own.blocks) * cellsPerBlock; own.next == all {
			if 4*own.found > all-usualCells {
				own.next = 0
			} else if err := t.addBlocks(len(own.blocks)/2 + 1); err != nil {
				if own.next = 0; own.found == 0 {
					return nil, 0, err
				}
			}
			own.found = 0
		}
		own.next = max(own.next, usualCells)
		c := own.at(own.next)
		if stamp := t.claim(c, id, s); stamp != 0 {
			own.next, own.found = own.next+1, own.found+1
			return c, stamp, nil
		}
	}
}

// addBlocks adds from one to n blocks. The caller has cells.mu.
func (t *Table) addBlocks(n int) error {
	for had := len(t.cells.blocks); ; {
		v, err := t.refresh()
		for number, b := range v.blocks {
			if b.owner.Load() != 0 || !b.owner.CompareAndSwap(0, t.id) {
				continue
			}
			b.pid.Store(uint64(t.pid))
			for i := range b.cells {
				b.cells[i].address = uint32(1 + number*cellsPerBlock + i)
			}
			if t.cells.blocks = append(t.cells.blocks, b); len(t.cells.blocks) == 1 {
				t.home, t.number = b, number
			}
			if len(t.cells.blocks) == had+n {
				break
			}
		}
		if len(t.cells.blocks) > had {
			return nil
		}
		if err == nil {
			err = t.grow(v, blockExtent)
		}
		if err != nil {
			return err
		}
	}
}

// idle reports whether a table that refuses acquires has no record left. From then on
// nothing can write to its cells.
func (t *Table) idle() bool {
	own := &t.cells
	own.mu.Lock()
	defer own.mu.Unlock()
	for ; own.fenced < len(own.blocks)*cellsPerBlock; own.fenced++ {
		if !t.fence(own.at(own.fenced)) {
			return false
		}
	}
	return true
}

// fence fails the claims of c that are under way, and reports whether it is free. It
// waits out a step, whose goroutine might not have seen that the table is closed.
func (t *Table) fence(c *cell) bool {
	for {
		switch r := record(c.record.Load()); {
		case !r.settled():
			t.sys.yield(&c.record, uint64(r))
		case !r.free():
			return false
		case c.record.CompareAndSwap(uint64(r), uint64(r+oneUse)):
			return true
		}
	}
}

// emptyRecord returns a new record of l that has no share of its word.
func (l Lock) emptyRecord() (h Hold, err error) {
	h.group = l.group
	h.cell, h.stamp, err = l.group.table.claimAny(l.ID(), 0)
	return h, err
}
