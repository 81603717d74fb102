package engine

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sort"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/mapped"
)

// The file grows by extents, which follow each other and are never moved or freed.
// Each begins with a link that describes the next, and the header has the first link.
// To add one, a process lengthens the file and then sets the last link with a CAS.
// Zeros are an empty extent of every kind, so there is no moment at which it could die
// or stop to anyone's harm. One that loses the race leaves its space to the next.

// A link has an extent's kind in its low byte, and above that a group's count of locks.
const (
	blockExtent = iota + 1
	placeExtent
	nameExtent
	groupExtent
)

// The most extents of each kind. Together with maxLocks they keep a lock's id within
// its 24 bits, and a block's number within the 15 that a place has for it.
var mostExtents = [...]struct {
	n    int
	what string
}{
	blockExtent: {11, "open tables, holds and waits"},
	placeExtent: {12, "waiting processes"},
	nameExtent:  {12, "names that are held, wanted or marked"},
	groupExtent: {2 * maxGroups, "groups"},
}

// A view is the file as far as this process has mapped it. It never changes.
type view struct {
	end     int64
	link    *atom.Uint64 // that will describe the next extent
	extents [len(mostExtents)]int
	nextID  uint32

	blocks  []*block
	places  [][]atom.Uint64     // a part for each extent
	names   []*Group            // likewise
	ranges  []*Group            // all that have locks, by id
	groups  []*Group            // those that have a definition, by id
	byName  map[string][]*Group // in parts
	pending []*Group            // whose definition is being written, or never will be
}

func (v *view) current() bool {
	return v.link.Load() == 0 && !slices.ContainsFunc(v.pending, (*Group).defined)
}

// refresh maps what others have added. With an error it returns what it had.
func (t *Table) refresh() (*view, error) {
	if v := t.view.Load(); v.current() {
		return v, nil
	}
	t.mapping.Lock()
	defer t.mapping.Unlock()
	next := *t.view.Load() // appending to its slices leaves the old view's part alone
	var err error
	for link := next.link.Load(); link != 0 && err == nil; link = next.link.Load() {
		err = t.mapExtent(&next, link)
	}
	if err == nil {
		err = t.definePending(&next)
	}
	t.view.Store(&next)
	return &next, err
}

// latest is refresh for callers to whom an old view means only a late wake-up.
func (t *Table) latest() *view {
	v, _ := t.refresh()
	return v
}

// sizeOfExtent returns the size of the extent that link would add to v, and its count
// of blocks, places, buckets or locks.
func (v *view) sizeOfExtent(link uint64) (size int64, n int, err error) {
	kind := link & 0xff
	switch {
	case kind < blockExtent || kind > groupExtent || link>>8 > maxLocks || (kind == groupExtent) != (link>>8 != 0):
		return 0, 0, fmt.Errorf("%w: impossible extent %#x", ErrDamaged, link)
	case v.extents[kind] == mostExtents[kind].n:
		return 0, 0, fmt.Errorf("%w: it has too many %s", ErrFull, mostExtents[kind].what)
	}
	locks := 0
	switch doublings := v.extents[kind]; kind {
	case blockExtent:
		n = firstBlocks << doublings
		size = int64(n) * sizeOf[block]()
	case placeExtent:
		n = placeBuckets * firstPlaces << doublings
		size = int64(n) * 8
	case nameExtent:
		n = firstBuckets << doublings
		locks = n * namesInBucket
		size = int64(n)*sizeOf[bucket]() + int64(locks)*(cacheLine+MaxName)
	default:
		n, locks = int(link>>8), int(link>>8)
		size = specSize + cacheLine + int64(n)*cacheLine
	}
	if int(v.nextID)+locks > maxID {
		return 0, 0, fmt.Errorf("%w: it has too many locks", ErrFull)
	}
	return cacheLine + size, n, nil
}

func (t *Table) mapExtent(v *view, link uint64) error {
	size, n, err := v.sizeOfExtent(link)
	if err != nil {
		return err
	}
	mem, err := t.sys.mapOwn(v.end, size)
	if err != nil {
		return err
	}
	at, kind := v.end, link&0xff
	v.end, v.link = at+size, &carve[atom.Uint64](&mem, cacheLine/8)[0]
	v.extents[kind]++
	switch kind {
	case blockExtent:
		blocks := carve[block](&mem, n)
		for i := range blocks {
			v.blocks = append(v.blocks, &blocks[i])
		}
	case placeExtent:
		v.places = append(v.places, carve[atom.Uint64](&mem, n))
	case nameExtent:
		g := v.addRange(t, &t.shared.names, &mem, n*namesInBucket)
		g.buckets, g.texts = carve[bucket](&mem, n), carve[[MaxName]byte](&mem, g.Locks)
		v.names = append(v.names, g)
	default:
		spec := mem[:specSize]
		mem = mem[specSize:]
		g := v.addRange(t, &carve[counters](&mem, 1)[0], &mem, n)
		g.stored, g.at = spec, at+cacheLine+specSize+cacheLine
		v.pending = append(v.pending, g)
	}
	return nil
}

// addRange gives the next ids to n lines at the front of mem.
func (v *view) addRange(t *Table, c *counters, mem *[]byte, n int) *Group {
	g := &Group{Spec: Spec{Locks: n}, table: t, first: v.nextID, counters: c, words: *mem, stride: cacheLine}
	g.lines = carve[line](mem, n)
	v.ranges, v.nextID = append(v.ranges, g), v.nextID+uint32(n)
	return g
}

// definePending moves the groups that have got their definition out of v.pending.
func (t *Table) definePending(v *view) error {
	for _, g := range v.pending {
		if !g.defined() {
			continue
		}
		spec, err := decodeAdded(g.stored, g.Locks, t.beside)
		if err != nil {
			return err
		}
		if err := t.define(g, spec); err != nil {
			return err
		}
		v.pending = slices.DeleteFunc(slices.Clone(v.pending), func(p *Group) bool { return p == g })
		v.groups, v.byName = append(v.groups, g), maps.Clone(v.byName)
		v.byName[g.Name] = append(slices.Clip(v.byName[g.Name]), g)
	}
	return nil
}

// grow adds an extent after those of v, unless somebody else has just added one of any
// kind. Either way the caller looks again.
func (t *Table) grow(v *view, link uint64) error {
	t.enter()
	defer t.exit()
	if t.closed.Load() {
		return cmp.Or(t.Refusal(), mapped.ErrClosed)
	}
	t.growing.Lock() // or a crowd of goroutines would wait for the disk, in a thread each
	defer t.growing.Unlock()
	if v.link.Load() != 0 {
		return nil
	}
	size, _, err := v.sizeOfExtent(link)
	if err == nil {
		// The length has to be on disk first, or a power cut would leave a link to nowhere.
		err = t.sys.grow(v.end + size)
	}
	if err != nil {
		return fmt.Errorf("grow the table: %w", err)
	}
	v.link.CompareAndSwap(0, link)
	return nil
}

// lock returns the lock with an id, if v has it.
func (v *view) lock(id uint32) (Lock, bool) {
	if id == 0 || id >= v.nextID {
		return Lock{}, false
	}
	g := v.ranges[sort.Search(len(v.ranges), func(i int) bool { return v.ranges[i].first > id })-1]
	return Lock{group: g, index: int(id - g.first)}, g.named() || v.isDefined(g)
}

func (v *view) isDefined(g *Group) bool { return !slices.Contains(v.pending, g) }

// locks ranges over every lock that can be used.
func (v *view) locks(yield func(Lock) bool) {
	for _, g := range v.ranges {
		for i := 0; i < len(g.lines) && v.isDefined(g); i++ {
			if !yield(Lock{group: g, index: i}) {
				return
			}
		}
	}
}
