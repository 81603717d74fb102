package chronicle

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"

	"github.com/seglock/seglock/internal/mapped"
)

// ErrNoRoom means that the segment needs another tier.
var ErrNoRoom = errors.New("no tier has room")

// CheckWritable says why the map's entries cannot be added or removed, if so.
func (l *Layout) CheckWritable() error {
	if l.Replicated {
		return ErrReplicated
	}
	return cmp.Or(l.Unreadable, l.incomplete)
}

// ErrReplicated is the refusal to change a replicated map.
var ErrReplicated = fmt.Errorf("%w: a change to a replicated map would not reach its other nodes", errors.ErrUnsupported)

// CheckKey says why no entry can have this key, if so.
func (l *Layout) CheckKey(key []byte) error {
	if l.keySize != stopBit && int64(len(key)) != l.keySize {
		return fmt.Errorf("key: %w", LengthError(len(key), int(l.keySize)))
	}
	return nil
}

// A Write is a put in two parts. Plan finds the place and stores nothing, so that all
// that can fail comes before Commit.
//
// The order of the stores is Java's: chunks, counters, entry, slot. It departs from that
// in two ways that no other process can object to. The checksum comes before the slot,
// and a moved entry's old chunks are freed last, so that a kill in either loses nothing.
type Write struct {
	Segment int
	Hash    uint64
	Old     Entry // the key's entry, if Found
	Found   bool
	Was     []byte // as for Store

	keySize, head int64 // as in Entry
	tier          tier
	chunk, end    int64
	oldEnd        int64
	sameSize      bool
}

// Locate looks the key up. The caller holds the update lock from here to Commit.
func (m *File) Locate(w *Write, key []byte) error {
	err := m.Find(w.Segment, w.Hash, key, &w.Old)
	w.keySize = int64(len(key))
	if w.Found = err == nil; w.Found || err == ErrNotFound { //nolint:errorlint // it comes bare, and often
		return nil
	}
	return err
}

func sizeLength(constant, size int64) int64 {
	if constant != stopBit {
		return 0
	}
	return int64(bits.Len64(uint64(size)|1)+6) / 7
}

// span returns the chunks that an entry takes if it begins at a chunk. Like Java it gives
// none to a checksum that spills.
func (l *Layout) span(t *tier, chunk, head, value int64) int64 {
	start := t.at + l.chunkAt(chunk)
	size := alignUp(start+head, l.alignment) - start + value
	if l.alignment == 1 {
		return l.inChunks(size + l.checksumSize())
	}
	return max(l.inChunks(size), min(l.inChunks(size+l.checksumSize()), l.reserved(head, value)))
}

// Plan finds room for a value of n bytes.
func (m *File) Plan(w *Write, n int) error {
	if !m.sparse {
		return m.plan(w, n)
	}
	return mapped.Guard(func() error {
		if err := m.plan(w, n); err != nil {
			return err
		}
		return m.backPlan(w)
	})
}

func (m *File) plan(w *Write, n int) error {
	if w.sameSize = w.Found && n == len(w.Old.Value()); w.sameSize {
		return nil
	}
	value := int64(n)
	if m.valueSize != stopBit && value != m.valueSize {
		return fmt.Errorf("value: %w", LengthError(n, int(m.valueSize)))
	}
	key := w.keySize
	w.head = sizeLength(m.keySize, key) + key + sizeLength(m.valueSize, value)
	m.begin(&w.tier, w.Segment)
	need := max(m.reserved(w.head, value), m.span(&w.tier, 0, w.head, value))
	if limit := min(m.maxEntryChunks, m.Chunks); need > limit {
		return fmt.Errorf("%w: a key of %d bytes with a value of %d needs %d chunks of %d bytes, and the limit is %d",
			ErrTooLarge, key, value, need, m.ChunkSize, limit)
	}
	if w.Found {
		if _, found := m.probe(&w.Old.tier, m.makeSlot(w.Hash, w.Old.chunk)); !found {
			return errStrayBits
		}
		var whole bool
		w.oldEnd, whole = m.end(&w.Old)
		w.tier, w.chunk = w.Old.tier, w.Old.chunk
		w.end = w.chunk + m.span(&w.tier, w.chunk, w.head, value)
		if w.end <= w.oldEnd || whole && w.end <= m.Chunks && m.freeList(&w.tier).next(w.oldEnd, w.end, true) == w.end {
			return nil
		}
		if m.search(w, value) { // in its own tier it needs no further slot
			if w.chunk > w.Old.chunk { // a spilled checksum's chunk may have counted as free
				w.oldEnd = min(w.oldEnd, w.chunk)
			}
			return nil
		}
	}
	for m.begin(&w.tier, w.Segment); ; {
		mem, at := m.counters(&w.tier)
		if int64(load32(mem, at.entries)) < m.maxEntries && (!w.Found || w.tier.index != w.Old.tier.index) && m.search(w, value) {
			if i, found := m.probe(&w.tier, m.makeSlot(w.Hash, w.chunk)); i < 0 || found {
				return fmt.Errorf("%w: the slots of tier %d contradict its counters or its free list", ErrDamaged, w.tier.index)
			}
			return nil
		}
		if more, err := m.advance(&w.tier); err != nil {
			return err
		} else if !more {
			return ErrNoRoom
		}
	}
}

var errStrayBits = fmt.Errorf("%w: the key's slot has bits set that no slot has", ErrDamaged)

// search finds the first run of free chunks in w's tier that is long enough.
func (m *File) search(w *Write, value int64) bool {
	list := m.freeList(&w.tier)
	mem, at := m.counters(&w.tier)
	for from := int64(load32(mem, at.lowestFree)); ; {
		w.chunk = list.next(from, m.Chunks, false)
		if w.end = w.chunk + m.span(&w.tier, w.chunk, w.head, value); w.end > m.Chunks {
			return false
		}
		if from = list.next(w.chunk, w.end, true); from == w.end {
			return true
		}
	}
}

// Commit makes the stores that Plan prepared. If the key was found, the caller holds
// the write lock by now. A new entry appears to readers at once, with its slot.
func (m *File) Commit(w *Write, key, value []byte) {
	t, old := &w.tier, &w.Old
	switch {
	case w.sameSize:
		m.Store(old, w.Hash, w.Was, value)
	case w.Found && t.index == old.tier.index && w.chunk == old.chunk:
		m.mark(m.freeList(t), w.chunk, w.end, true)
		m.writeValue(w, m.chunkAt(w.chunk)+w.head-sizeLength(m.valueSize, int64(len(value))), value)
		if w.end < w.oldEnd {
			m.free(t, w.end, w.oldEnd)
		}
	default:
		m.take(t, w.chunk, w.end)
		at := m.writeSize(t, m.chunkAt(w.chunk), m.keySize, len(key))
		m.writeValue(w, m.storeBytes(t.mem, at, key), value)
		slot := m.makeSlot(w.Hash, w.chunk)
		i, _ := m.probe(t, slot)
		if !w.Found {
			m.setSlot(t, i, slot)
			return
		}
		oldSlot, _ := m.probe(&old.tier, m.makeSlot(w.Hash, old.chunk))
		if t.index == old.tier.index {
			m.setSlot(t, oldSlot, slot)
		} else {
			m.setSlot(t, i, slot)
			m.removeSlot(&old.tier, oldSlot)
		}
		m.count(&old.tier, -1)
		m.free(&old.tier, old.chunk, w.oldEnd)
	}
}

func (m *File) writeSize(t *tier, at, constant int64, size int) int64 {
	if constant != stopBit {
		return at
	}
	var b [binary.MaxVarintLen64]byte
	return m.storeBytes(t.mem, at, binary.AppendUvarint(b[:0], uint64(size)))
}

// writeValue writes all that follows the key.
func (m *File) writeValue(w *Write, keyEnd int64, value []byte) {
	t := &w.tier
	at := alignUp(t.at+m.writeSize(t, keyEnd, m.valueSize, len(value)), m.alignment) - t.at
	end := m.storeBytes(t.mem, at, value)
	if m.Checksums && end+checksumSize <= m.chunkAt(w.end) {
		e := Entry{Key: t.mem[keyEnd-w.keySize : keyEnd], tail: t.mem[keyEnd:end]}
		m.store32(t.mem, end, e.checksum(w.Hash))
	} else if e := (Entry{tier: *t}); m.Checksums && m.decode(w.chunk, &e) {
		m.renewChecksum(&e, w.Hash)
	}
}

// Store overwrites e's value with one of the same length. The caller holds the write lock.
//
// Java changes a value interface without that. So if value is an edited copy, was is the
// copy before the edit, and only the bytes that differ from it are stored.
func (m *File) Store(e *Entry, hash uint64, was, value []byte) {
	if was == nil {
		m.storeBytes(e.Value(), 0, value)
	} else {
		m.storeChanges(e.Value(), was, value)
	}
	m.renewChecksum(e, hash)
}

// renewChecksum leaves out one that would overwrite the next entry.
func (m *File) renewChecksum(e *Entry, hash uint64) {
	if !m.Checksums {
		return
	}
	if m.alignment > 1 {
		if _, whole := m.end(e); !whole {
			return
		}
	}
	m.store32(e.storedChecksum(), 0, e.checksum(hash))
}

// Remove removes the entry that Locate found. The caller holds the write lock.
func (m *File) Remove(w *Write) error {
	e := &w.Old
	i, found := m.probe(&e.tier, m.makeSlot(w.Hash, e.chunk))
	if !found {
		return errStrayBits
	}
	var end int64
	if err := m.guard(func() error { end, _ = m.end(e); return nil }); err != nil {
		return err
	}
	m.count(&e.tier, -1)
	m.free(&e.tier, e.chunk, end)
	m.removeSlot(&e.tier, i)
	return nil
}

// ChangeNumber gives the 4 or 8 bytes at an offset of a value what fn makes of them, and returns
// what they were. The caller holds the write lock, but Java's atomic methods on a value interface
// take none, so fn may be called again.
func (m *File) ChangeNumber(e *Entry, hash uint64, offset, size int64, fn func(int64) int64) (old int64, err error) {
	if err := m.Back(e); err != nil {
		return 0, err
	}
	value := e.Value()[offset : offset+size]
	if !m.Flyweight() {
		var room [64]byte
		changed := append(room[:0], e.Value()...)
		old = number(value)
		copy(changed[offset:offset+size], binary.LittleEndian.AppendUint64(make([]byte, 0, 8), uint64(fn(old))))
		m.Store(e, hash, nil, changed)
		return old, nil
	}
	if at := e.tier.at + m.chunkAt(e.chunk) + e.size - m.checksumSize() - int64(len(e.Value())) + offset; at%size != 0 {
		return 0, fmt.Errorf("%w: the value is not aligned to its %d bytes, so it cannot be changed atomically", errors.ErrUnsupported, size)
	}
	for {
		if size == 4 {
			old = int64(int32(load32(value, 0)))
		} else {
			old = int64(load64(value, 0))
		}
		if m.swap(value, old, fn(old)) {
			m.renewChecksum(e, hash)
			return old, nil
		}
	}
}

func number(b []byte) int64 {
	if len(b) == 4 {
		return int64(int32(binary.LittleEndian.Uint32(b)))
	}
	return int64(binary.LittleEndian.Uint64(b))
}
