package chronicle

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/seglock/seglock/internal/mapped"
)

// An Entry is one in the file's own memory. It is: key size, key, replication data, value size, padding, value,
// checksum. Only the key and the value are always there.
type Entry struct {
	Key []byte
	// tail runs from the end of the key to the end of the value, and its capacity
	// takes in the checksum.
	tail    []byte
	valueAt int64 // in tail
	head    int64 // the bytes before the padding
	size    int64 // of all of it

	tier  tier
	chunk int64 // its first
}

const (
	checksumSize = 4
	// A replicated entry has a timestamp, a node, and a last byte that marks it deleted.
	replicationSize = 10
)

// Value returns the value, which is nil for the zero Entry.
func (e *Entry) Value() []byte { return e.tail[e.valueAt:len(e.tail):len(e.tail)] }

func (l *Layout) deleted(e *Entry) bool {
	if !l.Replicated {
		return false
	}
	mark := e.tail[replicationSize-1] // a boolean of Chronicle Bytes
	return mark != 0 && mark != 'N' && mark != 'n'
}

// Find sets e to the entry of a key. The caller holds a lock on the segment.
func (m *File) Find(segment int, hash uint64, key []byte, e *Entry) error {
	if m.sparse {
		return m.findSparse(segment, hash, key, e)
	}
	return m.find(segment, hash, key, e)
}

func (m *File) findSparse(segment int, hash uint64, key []byte, e *Entry) error {
	return mapped.Guard(func() error {
		err := m.find(segment, hash, key, e)
		if err == nil {
			visit(e)
		}
		return err
	})
}

func (m *File) find(segment int, hash uint64, key []byte, e *Entry) error {
	if m.Unreadable != nil {
		return m.Unreadable
	}
	want := m.slotKey(hash)
	t := &e.tier
	for m.begin(t, segment); ; {
		for probe := int64(0); ; probe++ {
			if probe == m.slots {
				return errNoEmptySlot
			}
			slot := m.slot(t, m.home(want+uint64(probe)))
			if slot == 0 {
				break
			}
			if slot&m.keyMask != want {
				continue
			}
			if !m.decode(m.chunkOf(slot), e) {
				return entryError(t, slot)
			}
			if bytes.Equal(e.Key, key) {
				if m.deleted(e) {
					return ErrNotFound
				}
				return nil
			}
		}
		if more, err := m.advance(t); err != nil {
			return err
		} else if !more {
			return ErrNotFound
		}
	}
}

// Walk yields the entries of a segment. The caller holds its update lock: under a
// read lock, an entry that is moving between tiers can be seen in both.
func (m *File) Walk(segment int, yield func(key, value []byte) bool) error {
	if m.sparse { // apart from yield, whose faults are its own
		err := mapped.Guard(func() error { return m.walk(segment, func(e *Entry) bool { visit(e); return true }) })
		if errors.Is(err, mapped.ErrFault) {
			return err
		}
	}
	return m.walk(segment, func(e *Entry) bool { return yield(e.Key, e.Value()) })
}

func (m *File) walk(segment int, yield func(*Entry) bool) error {
	if m.Unreadable != nil {
		return m.Unreadable
	}
	var e Entry
	t := &e.tier
	for m.begin(t, segment); ; {
		for i := range m.slots {
			switch slot := m.slot(t, i); {
			case slot == 0:
			case !m.decode(m.chunkOf(slot), &e):
				return entryError(t, slot)
			case !m.deleted(&e) && !yield(&e):
				return nil
			}
		}
		if more, err := m.advance(t); !more {
			return err
		}
	}
}

func entryError(t *tier, slot uint64) error {
	return fmt.Errorf("%w: the entry of slot %#x does not fit into the tier at offset %d", ErrDamaged, slot, t.at)
}

// decode sets e to the entry at a chunk of e's tier, and reports whether it lies
// within that.
func (l *Layout) decode(chunk int64, e *Entry) bool {
	if uint64(chunk) >= uint64(l.Chunks) {
		return false
	}
	t, start := &e.tier, l.chunkAt(chunk)
	keyAt, keySize := start, l.keySize
	if keySize == stopBit {
		keyAt, keySize = readSize(t.mem, keyAt)
	}
	keyEnd := keyAt + keySize
	valueAt := keyEnd
	if l.Replicated {
		valueAt += replicationSize
	}
	valueSize := l.valueSize
	if valueSize == stopBit {
		valueAt, valueSize = readSize(t.mem, valueAt)
	}
	e.head = valueAt - start
	if l.alignment > 1 {
		valueAt = alignUp(t.at+valueAt, l.alignment) - t.at // Java aligns the address
	}
	valueEnd := valueAt + valueSize
	end := valueEnd
	if l.Checksums {
		end += checksumSize
	}
	within := end
	if end > int64(len(t.mem)) {
		// Only a checksum that spills may lie beyond.
		if within = valueEnd; l.alignment == 1 || valueEnd > int64(len(t.mem)) {
			return false
		}
	}
	e.Key, e.tail, e.valueAt = t.mem[keyAt:keyEnd:keyEnd], t.mem[keyEnd:valueEnd:within], valueAt-keyEnd
	e.size, e.chunk = end-start, chunk
	return true
}

// readSize returns the offset after a size, and the size. One that cannot be read
// comes out as too large for any tier.
func readSize(mem []byte, at int64) (next, size int64) {
	// Chronicle's stop-bit encoding is a varint.
	v, n := binary.Uvarint(mem[min(at, int64(len(mem))):])
	if n <= 0 || v > maxBytes {
		return at, maxBytes
	}
	return at + int64(n), int64(v)
}

func (e *Entry) storedChecksum() []byte { return e.tail[len(e.tail):cap(e.tail)] }

// Sound reports whether the entry matches its checksum.
func (e *Entry) Sound(hash uint64) bool {
	return len(e.storedChecksum()) == checksumSize && binary.LittleEndian.Uint32(e.storedChecksum()) == e.checksum(hash)
}
