package chronicle

import (
	"bytes"
	"fmt"
	"math/bits"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/seglock/seglock/internal/mapped"
)

// The kinds of fault. Package compat documents them.
const (
	KindSlot     = "slot"
	KindEntry    = "entry"
	KindChecksum = "checksum"
	KindFreeList = "free list"
	KindCounter  = "counter"
	KindChain    = "tier chain"
	KindGlobal   = "global state"
)

// A Fault is one way in which the file contradicts itself.
type Fault struct {
	Kind, Text string
	Key        []byte // a copy of its beginning, or nil if it concerns no key that is known
}

// A Removal is an entry that cannot stay. Its bytes are the file's own.
type Removal struct {
	Key, Value []byte // nil if they are not known
	Raw        []byte // its chunks up to the next entry's, if the value is not known
	Why        string
	Lost       bool // whether the key will have no other entry
	Stale      bool // whether only its checksum tells against it
}

// A Report is what is wrong with a segment, and the plan to mend it.
//
// The slots are the truth. Of the entries that they name, those stay that are whole,
// and of a key's two the one that a lookup finds. All else follows from these.
type Report struct {
	Entries      int64    // that stay
	Unchecked    int64    // those of them that no checksum vouches for
	Doubtful     [][]byte // the keys of those whose checksum is wrong, in the file's own memory
	Faults       []Fault
	Removals     []Removal
	BeyondRepair string // the first fault that Mend would not put right, if any

	keepStale bool
	segment   int
	tiers     []tier
	plans     []plan
}

// A plan is what one tier is to become.
type plan struct {
	starts, used     bitmap // the first chunks, and all the chunks, of the entries that stay
	entries, deleted uint32
	drop             []position
	stale            []int64    // the first chunks of entries that get a new checksum
	strays           []position // good slots that a lookup does not find
}

type position struct {
	at   int64
	slot uint64
}

// NeedsWriteLock reports whether Mend does.
func (r *Report) NeedsWriteLock() bool {
	return slices.ContainsFunc(r.plans, func(p plan) bool { return len(p.drop)+len(p.strays)+len(p.stale) > 0 })
}

func (r *Report) fault(kind string, key []byte, format string, args ...any) string {
	const longestKey = 256
	text := fmt.Sprintf(format, args...)
	r.Faults = append(r.Faults, Fault{kind, text, bytes.Clone(key[:min(len(key), longestKey)])})
	return text
}

func (r *Report) beyondRepair(kind, format string, args ...any) {
	if text := r.fault(kind, nil, format, args...); r.BeyondRepair == "" {
		r.BeyondRepair = text
	}
}

// CheckExaminable says why the map cannot be examined, if so.
func (l *Layout) CheckExaminable() error { return l.incomplete }

// Examine checks a segment, or for -1 the global state, and stores nothing. Unless the caller
// holds the update lock, it may find faults that are only a change in progress. With keepStale,
// an entry whose checksum alone is wrong is to get a new one, and not to be removed.
func (m *File) Examine(segment int, keepStale bool) (r *Report, err error) {
	err = mapped.Guard(func() (err error) {
		if segment < 0 {
			r, err = m.examineGlobal(m.Global())
		} else if r, err = m.examineSegment(segment, keepStale); err != nil {
			err = fmt.Errorf("segment %d: %w", segment, err)
		}
		return err
	})
	return r, err
}

func (m *File) examineSegment(segment int, keepStale bool) (*Report, error) {
	r := &Report{segment: segment, keepStale: keepStale}
	var err error
	if r.tiers, err = m.chain(segment, r); err != nil {
		return nil, err
	}
	for i := range r.tiers {
		r.plans = append(r.plans, plan{starts: m.newBitmap(), used: m.newBitmap()})
		x := examiner{File: m, r: r, t: &r.tiers[i], p: &r.plans[i]}
		if m.Unreadable != nil {
			x.countSlots()
			continue
		}
		x.checkOverlaps(x.checkSlots())
		x.checkBooks()
		x.planRemovals()
	}
	if !m.Checksums {
		r.Unchecked = r.Entries
	}
	for i := range r.Removals {
		gone := &r.Removals[i]
		_, _, found := m.findGood(r, gone.Key)
		gone.Lost = gone.Key == nil || !found
	}
	return r, nil
}

// findGood is Find among the entries that stay. It returns the place of the tier in
// the chain, and the chunk.
func (m *File) findGood(r *Report, key []byte) (number int, chunk int64, found bool) {
	want := m.slotKey(m.Hash(key))
	for number, p := range r.plans {
		t := &r.tiers[number]
		for n := range uint64(m.slots) {
			slot := m.slot(t, m.home(want+n))
			if slot == 0 {
				break
			}
			if chunk := m.chunkOf(slot); slot&m.keyMask == want && chunk < m.Chunks && p.starts.has(chunk) && bytes.Equal(m.keyAt(t, chunk), key) {
				return number, chunk, true
			}
		}
	}
	return 0, 0, false
}

// keyAt returns nil if there is none that fits into the tier, and into an entry.
func (l *Layout) keyAt(t *tier, chunk int64) []byte {
	if chunk >= l.Chunks {
		return nil
	}
	at, size := l.chunkAt(chunk), l.keySize
	if size == stopBit {
		at, size = readSize(t.mem, at)
	}
	if at+size > int64(len(t.mem)) || l.inChunks(size) > l.maxEntryChunks {
		return nil
	}
	return t.mem[at : at+size]
}

// An examiner checks one tier, after those before it in the chain.
type examiner struct {
	*File
	r        *Report
	t        *tier
	p        *plan
	rejected []rejection
}

type rejection struct {
	chunk int64
	key   []byte // nil unless it is the one that the slot was made for
	why   string
	stale bool
}

// A candidate is a slot whose entry is whole, taken by itself.
type candidate struct {
	position
	needs              int64 // the chunk after its last, which a spilled checksum is not
	unchecked, deleted bool
	stale              bool // it is unchecked, where a sound map has none such
}

func (x *examiner) reject(at position, kind, complaint string) {
	chunk := x.chunkOf(at.slot)
	key := x.keyOf(at.slot)
	why := x.r.fault(kind, key, "the entry at chunk %d of tier %d %s", chunk, x.t.index, complaint)
	x.p.drop, x.rejected = append(x.p.drop, at), append(x.rejected, rejection{chunk, key, why, kind == KindChecksum})
}

// keyOf returns nil if a slot leads to junk, or to another's entry that has overwritten its own.
func (x *examiner) keyOf(slot uint64) []byte {
	key := x.keyAt(x.t, x.chunkOf(slot))
	if hash := x.Hash(key); x.SegmentOf(hash) != x.r.segment || x.slotKey(hash) != slot&x.keyMask {
		return nil
	}
	return key
}

// sound is Entry.Sound, but allows for a file from before 3.13 under a later release, whose
// iteration hashes a negative Integer in the new way when it renews a checksum.
func (l *Layout) sound(e *Entry) bool {
	return e.Sound(l.Hash(e.Key)) || l.signedIntegerKeys && e.Sound(xxhash.Sum64(e.Key))
}

func (x *examiner) checkSlots() (candidates []candidate) {
	e, empty := Entry{tier: *x.t}, false
	for i := range x.slots {
		at := position{i, x.slot(x.t, i)}
		if at.slot == 0 {
			empty = true
			continue
		}
		if !x.decode(x.chunkOf(at.slot), &e) {
			x.reject(at, KindEntry, "does not fit into the tier")
			continue
		}
		if x.keyOf(at.slot) == nil {
			x.reject(at, KindEntry, "has a key that does not belong to its slot")
			continue
		}
		size := e.size
		if x.spills(&e) {
			size -= checksumSize
		}
		c := candidate{position: at, needs: e.chunk + x.inChunks(size), unchecked: x.Checksums && !x.sound(&e), deleted: x.deleted(&e)}
		switch c.stale = c.unchecked && !x.Flyweight() && !x.spills(&e); {
		case c.needs > x.Chunks:
			x.reject(at, KindEntry, "runs past the last chunk")
		case c.stale && !x.r.keepStale:
			x.reject(at, KindChecksum, "does not match its checksum")
		case x.p.starts.has(e.chunk):
			x.r.fault(KindSlot, e.Key, "the entry at chunk %d of tier %d has two slots", e.chunk, x.t.index)
			x.p.drop = append(x.p.drop, at)
		default:
			x.p.starts.set(e.chunk, e.chunk+1)
			candidates = append(candidates, c)
		}
	}
	if !empty && len(x.p.drop) == 0 {
		x.r.beyondRepair(KindSlot, "tier %d has no empty slot", x.t.index)
	}
	return candidates
}

// countSlots is all that can be checked of entries that cannot be read.
func (x *examiner) countSlots() {
	for i := range x.slots {
		if x.slot(x.t, i) != 0 {
			x.p.entries++
		}
	}
	x.r.Entries, x.r.Unchecked = x.r.Entries+int64(x.p.entries), x.r.Unchecked+int64(x.p.entries)
	x.checkCount()
}

func (x *examiner) checkCount() {
	mem, at := x.counters(x.t)
	if n, want := load32(mem, at.entries), x.p.entries; n < want || n > want+uint32(len(x.rejected)) {
		x.r.fault(KindCounter, nil, "tier %d counts %d entries, and has %d", x.t.index, n, want)
	}
}

// checkOverlaps sets the candidates against each other. A size that was being written
// can make an entry run into the next, which is not to blame.
func (x *examiner) checkOverlaps(candidates []candidate) {
	starts := slices.Clone(x.p.starts)
	candidates = slices.DeleteFunc(candidates, func(c candidate) bool {
		chunk := x.chunkOf(c.slot)
		overlaps := starts.next(chunk+1, c.needs, true) < c.needs
		if overlaps {
			x.p.starts.unset(chunk)
			x.reject(c.position, KindEntry, "runs into the next entry")
		}
		return overlaps
	})
	for _, c := range candidates {
		chunk := x.chunkOf(c.slot)
		key := x.keyAt(x.t, chunk)
		if number, first, found := x.findGood(x.r, key); found && (x.r.tiers[number].index != x.t.index || first != chunk) {
			x.p.starts.unset(chunk)
			x.reject(c.position, KindEntry, "has a key that comes twice")
			continue
		}
		if _, found := x.probe(x.t, x.proper(c.slot)); !found {
			x.r.fault(KindSlot, key, "the slot of the entry at chunk %d of tier %d is not where a lookup finds it", chunk, x.t.index)
			x.p.strays = append(x.p.strays, c.position)
		}
		x.p.used.set(chunk, c.needs)
		if x.p.entries++; c.deleted {
			x.p.deleted++
		} else {
			x.r.Entries++
		}
		if c.unchecked {
			x.r.Unchecked, x.r.Doubtful = x.r.Unchecked+1, append(x.r.Doubtful, key)
		}
		if c.stale {
			x.r.fault(KindChecksum, key, "the entry at chunk %d of tier %d does not match its checksum", chunk, x.t.index)
			x.p.stale = append(x.p.stale, chunk)
		}
	}
}

// proper returns a slot without the bits that mean nothing.
func (l *Layout) proper(slot uint64) uint64 {
	return slot&l.keyMask | uint64(l.chunkOf(slot))<<(l.keyBits&63)
}

// checkBooks checks the free list and the counters.
func (x *examiner) checkBooks() {
	list := x.freeList(x.t)
	var unmarked, leaked int
	for i := range x.freeListWords() {
		unmarked += bits.OnesCount64(x.p.used.word(i) &^ list.word(i))
		leaked += bits.OnesCount64(list.word(i) &^ x.p.used.word(i))
	}
	if unmarked > 0 {
		x.r.fault(KindFreeList, nil, "tier %d counts %d chunks as free that entries use", x.t.index, unmarked)
	}
	// With aligned values Java reserves more than it later frees. And the chunks of an
	// entry that must go are no second fault.
	if leaked > 0 && x.alignment == 1 && len(x.rejected) == 0 {
		x.r.fault(KindFreeList, nil, "tier %d counts %d chunks as taken that no entry uses", x.t.index, leaked)
	}
	x.checkCount()
	mem, at := x.counters(x.t)
	if n := load32(mem, at.deleted); n != x.p.deleted {
		x.r.fault(KindCounter, nil, "tier %d counts %d deleted entries, and has %d", x.t.index, n, x.p.deleted)
	}
	// Java lets this pass over free chunks, so that any chunk is a sound value.
	if lowest := x.lowestFree(x.t); lowest > uint64(x.Chunks) {
		x.r.fault(KindCounter, nil, "tier %d looks for room from chunk %d, and has %d", x.t.index, lowest, x.Chunks)
	}
}

func (m *File) lowestFree(t *tier) uint64 {
	mem, at := m.counters(t)
	if t.index > uint64(m.Segments) {
		return load64(mem, at.lowestFree)
	}
	return uint64(load32(mem, at.lowestFree))
}

// planRemovals gives no chunk to more than one removal that has a key and one that has
// none, so that junk sizes cannot make what is saved much larger than the tier.
func (x *examiner) planRemovals() {
	if len(x.rejected) == 0 {
		return
	}
	named, saved := slices.Clone(x.p.starts), x.newBitmap()
	for _, bad := range x.rejected {
		if bad.chunk < x.Chunks {
			named.set(bad.chunk, bad.chunk+1)
		}
	}
	for _, bad := range x.rejected {
		gone := Removal{Key: bad.key, Why: bad.why, Stale: bad.stale}
		if bad.chunk < x.Chunks && (bad.key != nil || !saved.has(bad.chunk)) {
			saved.set(bad.chunk, bad.chunk+1)
			limit := named.next(bad.chunk+1, min(bad.chunk+x.maxEntryChunks, x.Chunks), true)
			end, e := x.freeList(x.t).next(bad.chunk+1, limit, false), Entry{tier: *x.t}
			if x.decode(bad.chunk, &e) {
				needs := bad.chunk + x.inChunks(e.size-x.checksumSize())
				if end = max(end, min(needs, limit)); needs <= limit && bad.key != nil {
					gone.Value = e.Value()
				}
			}
			if gone.Value == nil {
				gone.Raw = x.t.mem[x.chunkAt(bad.chunk):x.chunkAt(end)]
			}
		}
		x.r.Removals = append(x.r.Removals, gone)
	}
}
