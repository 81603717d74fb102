package chronicle

import (
	"bytes"
	"encoding/binary"
	"fmt"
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

func (l *Layout) slot(t *tier, i int64) uint64 {
	if l.slotSize == 4 {
		return uint64(load32(t.mem, 4*i))
	}
	return load64(t.mem, 8*i)
}

// Find sets e to the entry of a key. The caller holds a lock on the segment.
func (m *File) Find(segment int, hash uint64, key []byte, e *Entry) error {
	if m.Unreadable != nil {
		return m.Unreadable
	}
	// A slot holds part of the hash, never zero, and above that the entry's chunk.
	want := hash >> (m.splitShift & 63) & m.keyMask
	if want == 0 {
		want = m.keyMask
	}
	var t tier
	for m.begin(&t, segment); ; {
		for probe := int64(0); ; probe++ {
			if probe == m.slots {
				return fmt.Errorf("%w: a tier has no empty slot", ErrDamaged)
			}
			slot := m.slot(&t, (int64(want)+probe)&(m.slots-1))
			if slot == 0 {
				break
			}
			if slot&m.keyMask != want {
				continue
			}
			if !m.decode(&t, slot, e) {
				return entryError(&t, slot)
			}
			if bytes.Equal(e.Key, key) {
				if m.deleted(e) {
					return ErrNotFound
				}
				return nil
			}
		}
		if more, err := m.advance(&t); err != nil {
			return err
		} else if !more {
			return ErrNotFound
		}
	}
}

// Walk yields the entries of a segment. The caller holds its update lock: under a
// read lock, an entry that is moving between tiers can be seen in both.
func (m *File) Walk(segment int, yield func(key, value []byte) bool) error {
	if m.Unreadable != nil {
		return m.Unreadable
	}
	var e Entry
	var t tier
	for m.begin(&t, segment); ; {
		for i := range m.slots {
			switch slot := m.slot(&t, i); {
			case slot == 0:
			case !m.decode(&t, slot, &e):
				return entryError(&t, slot)
			case !m.deleted(&e) && !yield(e.Key, e.Value()):
				return nil
			}
		}
		if more, err := m.advance(&t); !more {
			return err
		}
	}
}

func entryError(t *tier, slot uint64) error {
	return fmt.Errorf("%w: the entry of slot %#x does not fit into the tier at offset %d", ErrDamaged, slot, t.at)
}

// decode sets e to the entry that a slot points to, and reports whether it lies
// within its tier.
func (l *Layout) decode(t *tier, slot uint64, e *Entry) bool {
	chunk := slot >> (l.keyBits & 63) & l.chunkMask
	if chunk >= uint64(l.Chunks) {
		return false
	}
	start := l.ChunksAt + int64(chunk)*l.ChunkSize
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
	if end > int64(len(t.mem)) {
		return false
	}
	e.Key, e.tail, e.valueAt = t.mem[keyAt:keyEnd:keyEnd], t.mem[keyEnd:valueEnd:end], valueAt-keyEnd
	e.size = end - start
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

// CheckStore says why e cannot be given a new value of n bytes, if so.
func (l *Layout) CheckStore(e *Entry, hash uint64, n int) error {
	if n != len(e.Value()) {
		return LengthError(n, len(e.Value()))
	}
	// Java reserves room for the checksum before the padding, but writes it after the
	// value. With aligned values it can thus fall on the start of the next entry.
	reserved := alignUp(e.head+checksumSize, l.alignment) + alignUp(int64(n), l.alignment)
	if l.Checksums && e.size > (reserved+l.ChunkSize-1)/l.ChunkSize*l.ChunkSize && !e.Sound(hash) {
		return fmt.Errorf("%w: Java left no room for this entry's checksum, so renewing it could overwrite the next entry", ErrDamaged)
	}
	return nil
}

func (e *Entry) storedChecksum() []byte { return e.tail[len(e.tail):cap(e.tail)] }

// Sound reports whether the entry matches its checksum, which it must have.
func (e *Entry) Sound(hash uint64) bool {
	return binary.LittleEndian.Uint32(e.storedChecksum()) == e.checksum(hash)
}

// Store overwrites e's value and renews its checksum. The caller holds the write
// lock, and has called CheckStore.
func (l *Layout) Store(e *Entry, hash uint64, value []byte) {
	copy(e.Value(), value)
	if l.Checksums {
		binary.LittleEndian.PutUint32(e.storedChecksum(), e.checksum(hash))
	}
}
