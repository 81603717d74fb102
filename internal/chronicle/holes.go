package chronicle

import "github.com/seglock/seglock/internal/mapped"

// A sparse file has holes, for which a full disk has no page. A store there kills the
// process, and on tmpfs so does a load. So in such a file a call first visits the pages
// that it will need, where a fault is only an error.

// guard calls fn, and in a sparse file turns its fault into mapped.ErrFault.
func (m *File) guard(fn func() error) error {
	if !m.sparse {
		return fn()
	}
	return mapped.Guard(fn)
}

// back makes sure that parts of the file can be written.
func (m *File) back(parts ...[]byte) error {
	return m.guard(func() error {
		for i := 0; i < len(parts) && m.sparse; i++ {
			touch(parts[i])
		}
		return nil
	})
}

// Back makes sure that Store can write to e.
func (m *File) Back(e *Entry) error {
	if !m.sparse {
		return nil
	}
	return m.back(e.tail[:cap(e.tail)])
}

// backPlan makes sure that Commit can write. What it clears is not zero, and so in no hole.
func (m *File) backPlan(w *Write) error {
	if w.sameSize {
		return m.Back(&w.Old)
	}
	t := &w.tier
	slot, _ := m.probe(t, m.makeSlot(w.Hash, w.chunk))
	counters, _ := m.counters(t)
	return m.back(t.mem[m.chunkAt(w.chunk):min(m.chunkAt(w.end)+checksumSize, m.TierSize)],
		m.freeList(t)[w.chunk/8:(w.end+7)/8], t.mem[max(slot, 0)*m.slotSize:][:m.slotSize], counters[:segmentHeaderSize+8])
}

// BackLocks makes sure that the segments' locks can be taken. It writes only to a sparse file.
func (m *File) BackLocks() error { return m.back(m.Mem[m.SegmentsAt:m.TierAt(0)]) }

// visit loads from each page of e.
func visit(e *Entry) {
	for _, part := range [][]byte{e.Key, e.tail} {
		for i := 0; i < len(part); i += smallestPage {
			loadByte(part, i)
		}
		if len(part) > 0 {
			loadByte(part, len(part)-1)
		}
	}
}

// loadByte is a call so that the compiler keeps the load.
//
//go:noinline
func loadByte(mem []byte, i int) byte { return mem[i] }
