package chronicle

import (
	"cmp"
	"math/bits"
	"slices"
	"sort"
)

// Room is how full a map is. Package doctor documents it.
type Room struct {
	Used                                        float64
	SlotsUsed, Slots, ChunksUsed, Chunks        int64
	Estimated                                   bool
	ExtraTiersUsed, ExtraTiersSpare, ExtraTiers int64
	Fullest                                     int
	FullestUsed                                 float64
	NeedsGrowth                                 bool
}

// NearlyFull is the share of its room from which something will soon need more.
const NearlyFull = 0.8

// mostListed is how many words of free lists are read, however large the map.
const mostListed = 1 << 17

// A load is what one segment has.
type load struct {
	segment                int
	tiers, entries, chunks int64
}

// Room needs no lock, so on a busy map it is close rather than exact.
func (m *File) Room() (Room, error) {
	if m.incomplete != nil {
		return Room{}, m.incomplete
	}
	loads, extra := make([]load, m.Segments), m.Tiers()
	r := Room{ExtraTiersUsed: extra.InUse, ExtraTiersSpare: extra.Spare, ExtraTiers: extra.Limit}
	for i := range loads {
		l := &loads[i]
		l.segment = i
		if err := m.eachTier(i, func(t *tier) {
			mem, at := m.counters(t)
			l.tiers, l.entries = l.tiers+1, l.entries+int64(load32(mem, at.entries))
			l.chunks += min(int64(load32(mem, at.lowestFree)), m.Chunks) // at least
		}); err != nil {
			return r, err
		}
	}
	var err error
	if r.Estimated, err = m.countChunks(loads); err != nil {
		return r, err
	}
	// The tiers that are left are dealt out to the segments that have fewest.
	share := sort.Search(int(min(extra.Limit, 1<<30))+1, func(n int) bool {
		left := extra.Limit - extra.InUse
		for _, l := range loads {
			left -= max(int64(n)+2-l.tiers, 0)
		}
		return left < 0
	})
	var wanted int64 // extra tiers, soon
	for _, l := range loads {
		r.SlotsUsed, r.Slots = r.SlotsUsed+l.entries, r.Slots+l.tiers*m.maxEntries
		r.ChunksUsed, r.Chunks = r.ChunksUsed+l.chunks, r.Chunks+l.tiers*m.Chunks
		filled := m.tiersFilled(l)
		if used := min(filled/float64(l.tiers), 1); used > r.FullestUsed {
			r.Fullest, r.FullestUsed = l.segment, used
		}
		r.Used = max(r.Used, min(filled/float64(max(l.tiers, int64(share)+1)), 1))
		if filled >= NearlyFull*float64(l.tiers) {
			wanted++
		}
	}
	r.NeedsGrowth = min(wanted, extra.Limit-extra.InUse) > extra.Spare
	return r, nil
}

func (m *File) eachTier(segment int, visit func(*tier)) (err error) {
	var t tier
	m.begin(&t, segment)
	for more := true; more; more, err = m.advance(&t) {
		visit(&t)
	}
	return err
}

// countChunks reads the free lists of the segments that seem fullest. If that is not all, it
// takes the entries of the rest to be of the same size.
func (m *File) countChunks(loads []load) (estimated bool, err error) {
	slices.SortStableFunc(loads, func(a, b load) int { return cmp.Compare(m.tiersFilled(b), m.tiersFilled(a)) })
	var words, entries, chunks int64
	for i := range loads {
		l := &loads[i]
		if l.entries == 0 { // and may be a hole in the file
			l.chunks = 0
			continue
		}
		if words >= mostListed {
			l.chunks, estimated = min(max(l.chunks, int64(float64(l.entries)*float64(chunks)/float64(entries))), l.tiers*m.Chunks), true
			continue
		}
		step := 1 + l.tiers*m.freeListWords()/mostListed
		l.chunks, estimated = 0, estimated || step > 1
		err = cmp.Or(err, m.eachTier(l.segment, func(t *tier) {
			for w, list := int64(0), m.freeList(t); w < m.freeListWords(); w += step {
				l.chunks += step * int64(bits.OnesCount64(list.word(w)))
			}
		}))
		// A segment costs a page fault, however short its list.
		l.chunks = min(l.chunks, l.tiers*m.Chunks)
		words, entries, chunks = words+l.tiers*max(m.freeListWords(), 512), entries+l.entries, chunks+l.chunks
	}
	return estimated, err
}

// tiersFilled leaves out of each tier the chunks that are too few for another average entry.
func (m *File) tiersFilled(l load) float64 {
	if l.entries == 0 {
		return 0
	}
	fitting := max(m.Chunks*l.entries/max(l.chunks, 1), 1)
	return float64(l.entries) / float64(min(fitting, m.maxEntries))
}
