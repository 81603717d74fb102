package chronicle

import (
	"encoding/binary"
	"math/bits"

	"github.com/cespare/xxhash/v2"
)

// The constants of XXH64.
const (
	prime1 = 0x9e3779b185ebca87
	prime2 = 0xc2b2ae3d27d4eb4f
	prime3 = 0x165667b19e3779f9
	prime4 = 0x85ebca77c2b2ae63
	prime5 = 0x27d4eb2f165667c5
)

// Hash returns the XXH64 that places a key. Numbers are hashed here, since the call
// into the library would be a quarter of their lookup, and since Chronicle extended
// the sign of an Integer before 3.13.
func (l *Layout) Hash(key []byte) uint64 {
	var h uint64
	switch len(key) {
	case 8:
		lane := bits.RotateLeft64(binary.LittleEndian.Uint64(key)*prime2, 31)
		h = bits.RotateLeft64((prime5+8)^lane*prime1, 27)*prime1 + prime4
	case 4:
		lane := uint64(binary.LittleEndian.Uint32(key))
		if l.signedIntegerKeys {
			lane = uint64(int32(lane))
		}
		h = bits.RotateLeft64((prime5+4)^lane*prime1, 23)*prime2 + prime3
	default:
		return xxhash.Sum64(key)
	}
	h = (h ^ h>>33) * prime2
	h = (h ^ h>>29) * prime3
	return h ^ h>>32
}

// SegmentOf returns the segment of a key with this hash.
func (l *Layout) SegmentOf(hash uint64) int {
	if l.splitModulus != 0 {
		return int(uint32(hash) &^ (1 << 31) % l.splitModulus)
	}
	return int(uint32(hash) & l.splitMask)
}

// checksum mixes the hashes of key and tail as CityHash does two words.
func (e *Entry) checksum(keyHash uint64) uint32 {
	sum := keyHash
	if len(e.tail) > 0 {
		const k = 0x9ae16a3b2f90404f
		factor := k + 2*uint64(len(e.Key))
		scramble := func(x uint64) uint64 { return x*factor ^ x*factor>>47 }
		first, last := keyHash+k, xxhash.Sum64(e.tail)
		u := bits.RotateLeft64(last, -37)*factor + first
		v := (bits.RotateLeft64(first, -25) + last) * factor
		sum = scramble(v^scramble(u^v)) * factor
	}
	return uint32(sum ^ sum>>32)
}

// Digest sums up a segment's slots and entries, as far as they can be read. It needs no
// lock. It leaves out the values of value interfaces, which change without one.
func (m *File) Digest(segment int) uint64 {
	sum, inPlace := xxhash.New(), m.Flyweight()
	var e Entry
	t := &e.tier
	m.begin(t, segment)
	for more := true; more; more, _ = m.advance(t) { // a broken chain is Examine's to report
		_, _ = sum.Write(t.mem[:m.ChunksAt])
		// Sound entries do not overlap, so junk sizes need not make this read more.
		for i, room := int64(0), m.TierSize; i < m.slots && !inPlace; i++ {
			if slot := m.slot(t, i); slot != 0 && m.decode(m.chunkOf(slot), &e) && e.size <= room {
				_, _ = sum.Write(e.tail)
				room -= e.size
			}
		}
	}
	return sum.Sum64()
}
