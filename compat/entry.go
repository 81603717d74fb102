package compat

import (
	"bytes"
	"encoding/binary"
	"fmt"
)

// A stored entry is: key size, key, replication data, value size, padding, value,
// checksum. Only the key and the value are always there.
type entry struct {
	key []byte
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

func (e *entry) value() []byte { return e.tail[e.valueAt:len(e.tail):len(e.tail)] }

func (l *layout) deleted(e *entry) bool {
	if !l.header.Replicated {
		return false
	}
	mark := e.tail[replicationSize-1] // a boolean of Chronicle Bytes
	return mark != 0 && mark != 'N' && mark != 'n'
}

func (l *layout) slot(t *tier, i int64) uint64 {
	if l.slotSize == 4 {
		return uint64(load32(t.mem, 4*i))
	}
	return load64(t.mem, 8*i)
}

// find sets e to the entry of a key. The caller holds a lock on the segment.
func (m *Map) find(segment int, hash uint64, key []byte, e *entry) error {
	if m.unreadable != nil {
		return m.unreadable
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
				return segmentError(segment, fmt.Errorf("%w: a tier has no empty slot", ErrDamaged))
			}
			slot := m.slot(&t, (int64(want)+probe)&(m.slots-1))
			if slot == 0 {
				break
			}
			if slot&m.keyMask != want {
				continue
			}
			if !m.decode(&t, slot, e) {
				return segmentError(segment, entryError(&t, slot))
			}
			if bytes.Equal(e.key, key) {
				if m.deleted(e) {
					return ErrNotFound
				}
				return nil
			}
		}
		if more, err := m.advance(&t); err != nil {
			return segmentError(segment, err)
		} else if !more {
			return ErrNotFound
		}
	}
}

// walk yields the entries of a segment. The caller holds its update lock: under a
// read lock, an entry that is moving between tiers can be seen in both.
func (m *Map) walk(segment int, yield func(Entry) bool) error {
	if m.unreadable != nil {
		return m.unreadable
	}
	var e entry
	var t tier
	for m.begin(&t, segment); ; {
		for i := range m.slots {
			switch slot := m.slot(&t, i); {
			case slot == 0:
			case !m.decode(&t, slot, &e):
				return segmentError(segment, entryError(&t, slot))
			case !m.deleted(&e) && !yield(Entry{e.key, e.value()}):
				return nil
			}
		}
		if more, err := m.advance(&t); !more {
			return segmentError(segment, err)
		}
	}
}

func entryError(t *tier, slot uint64) error {
	return fmt.Errorf("%w: the entry of slot %#x does not fit into the tier at offset %d", ErrDamaged, slot, t.at)
}

// decode sets e to the entry that a slot points to, and reports whether it lies
// within its tier.
func (l *layout) decode(t *tier, slot uint64, e *entry) bool {
	chunk := slot >> (l.keyBits & 63) & l.chunkMask
	if chunk >= uint64(l.chunks) {
		return false
	}
	start := l.chunksAt + int64(chunk)*l.chunkSize
	keyAt, keySize := start, l.keySize
	if keySize == stopBit {
		keyAt, keySize = readSize(t.mem, keyAt)
	}
	keyEnd := keyAt + keySize
	valueAt := keyEnd
	if l.header.Replicated {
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
	if l.header.Checksums {
		end += checksumSize
	}
	if end > int64(len(t.mem)) {
		return false
	}
	e.key, e.tail, e.valueAt = t.mem[keyAt:keyEnd:keyEnd], t.mem[keyEnd:valueEnd:end], valueAt-keyEnd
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

// checkStore says why e cannot be given a new value of n bytes, if so.
func (l *layout) checkStore(e *entry, hash uint64, n int) error {
	if n != len(e.value()) {
		return lengthError(n, len(e.value()))
	}
	// Java reserves room for the checksum before the padding, but writes it after the
	// value. With aligned values it can thus fall on the start of the next entry.
	reserved := alignUp(e.head+checksumSize, l.alignment) + alignUp(int64(n), l.alignment)
	if l.header.Checksums && e.size > (reserved+l.chunkSize-1)/l.chunkSize*l.chunkSize && !e.sound(hash) {
		return fmt.Errorf("%w: Java left no room for this entry's checksum, so renewing it could overwrite the next entry", ErrDamaged)
	}
	return nil
}

func (e *entry) storedChecksum() []byte { return e.tail[len(e.tail):cap(e.tail)] }

func (e *entry) sound(hash uint64) bool {
	return binary.LittleEndian.Uint32(e.storedChecksum()) == e.checksum(hash)
}

// store overwrites e's value and renews its checksum. The caller holds the write
// lock, and has called checkStore.
func (l *layout) store(e *entry, hash uint64, value []byte) {
	copy(e.value(), value)
	if l.header.Checksums {
		binary.LittleEndian.PutUint32(e.storedChecksum(), e.checksum(hash))
	}
}
