package chronicle

import (
	"encoding/binary"
	"math/bits"
)

// A bitmap has a bit for each chunk of a tier, in whole 64-bit words. The tier's
// free list is one, in which the chunks in use are set.
type bitmap []byte

func (l *Layout) freeListWords() int64 { return (l.Chunks + 63) / 64 }

func (l *Layout) freeList(t *tier) bitmap {
	return t.mem[l.CountersAt+tierCountersSize:][:8*l.freeListWords()]
}

func (b bitmap) word(i int64) uint64 { return binary.LittleEndian.Uint64(b[8*i:]) }

func (l *Layout) newBitmap() bitmap { return make(bitmap, 8*l.freeListWords()) }

func (b bitmap) has(i int64) bool { return b[i>>3]>>(i&7)&1 != 0 }

func (b bitmap) unset(i int64) { b[i>>3] &^= 1 << (i & 7) }

// set is for a bitmap outside the file.
func (b bitmap) set(from, end int64) {
	for i := from; i < end; i++ {
		b[i>>3] |= 1 << (i & 7)
	}
}

// next returns the first bit from from on that is as wanted, or else end.
func (b bitmap) next(from, end int64, set bool) int64 {
	for from < end {
		word := b.word(from >> 6)
		if !set {
			word = ^word
		}
		if word >>= from & 63; word != 0 {
			return min(from+int64(bits.TrailingZeros64(word)), end)
		}
		from = (from | 63) + 1
	}
	return end
}

// mark sets or clears the bits from from up to end of a free list.
func (m *File) mark(b bitmap, from, end int64, set bool) {
	for ; from < end; from = (from | 63) + 1 {
		mask := ^uint64(0) >> (64 - min(end-from, 64)) << (from & 63)
		word := b.word(from>>6) &^ mask
		if set {
			word |= mask
		}
		m.store64(b, from>>6*8, word)
	}
}

func (l *Layout) chunkAt(chunk int64) int64 { return l.ChunksAt + chunk*l.ChunkSize }

func (l *Layout) inChunks(size int64) int64 {
	if size <= l.ChunkSize {
		return 1
	}
	return (size + l.ChunkSize - 1) / l.ChunkSize
}

func (l *Layout) checksumSize() int64 {
	if l.Checksums {
		return checksumSize
	}
	return 0
}

// reserved returns the chunks that Java asks for to insert an entry.
func (l *Layout) reserved(head, value int64) int64 {
	head += l.checksumSize()
	if !l.constantEntries && l.ChunkSize&(l.alignment-1) != 0 {
		head += l.worstAlignment
	}
	return l.inChunks(alignUp(head, l.alignment) + alignUp(value, l.alignment))
}

// spills reports whether Java would leave no room for e's checksum. It reserves that
// before the padding but writes it after the value, so that with aligned values it
// can lie in a chunk that is free, or is the first of another entry.
func (l *Layout) spills(e *Entry) bool {
	return l.alignment > 1 && l.Checksums && l.inChunks(e.size) > l.reserved(e.head, int64(len(e.Value())))
}

// end returns the chunk after e's last, and whether its checksum lies before that.
func (l *Layout) end(e *Entry) (end int64, whole bool) {
	end = e.chunk + l.inChunks(e.size)
	if l.spills(e) {
		other := Entry{tier: e.tier}
		for chunk := e.chunk + l.inChunks(e.size-checksumSize); chunk < min(end, l.Chunks); chunk++ {
			if !l.decode(chunk, &other) {
				continue
			}
			if _, found := l.probe(&e.tier, l.makeSlot(l.Hash(other.Key), chunk)); found {
				return chunk, false
			}
		}
	}
	return min(end, l.Chunks), len(e.storedChecksum()) == int(l.checksumSize())
}

// count adds to a tier's number of entries.
func (m *File) count(t *tier, n int32) {
	mem, at := m.counters(t)
	m.store32(mem, at.entries, load32(mem, at.entries)+uint32(n))
}

// take marks the chunks that a search found. Like Java it lets later searches begin
// after them, unless this one passed over a gap at its very start.
func (m *File) take(t *tier, from, end int64) {
	list := m.freeList(t)
	m.mark(list, from, end, true)
	m.count(t, 1)
	mem, at := m.counters(t)
	if lowest := int64(load32(mem, at.lowestFree)); list.has(lowest) {
		m.store32(mem, at.lowestFree, uint32(end))
	}
}

func (m *File) free(t *tier, from, end int64) {
	m.mark(m.freeList(t), from, end, false)
	if mem, at := m.counters(t); from < int64(load32(mem, at.lowestFree)) {
		m.store32(mem, at.lowestFree, uint32(from))
	}
}
