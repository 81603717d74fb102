package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"
	"unsafe"

	"github.com/cespare/xxhash/v2"
	"github.com/dchest/siphash"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

// A name is bound to a lock for as long as it is held, wanted or marked. Afterwards
// the binding stays as a cache, until another name needs the lock.
//
// A name's hash selects one bucket in each extent of names, and it can be bound to any
// lock of those. To use it, look the binding up, take the word, and check that the
// binding is still the same. No binding ever comes back, and it changes only while nobody
// holds the lock for that name, so a holder's name stays put.
//
// Binding takes no other lock. The version of the bucket in the first extent, the root,
// counts the bindings made for all names that select it:
//
//  1. Read the version, and confirm the binding that it points to.
//  2. Look the name up. If it is absent, take the write lock of an unused lock, and
//     write the name and a tentative binding, which lookups ignore.
//  3. Advance the version to point to that lock, with a CAS. If that fails, another
//     binding has been made since the lookup, perhaps of this name: start again.
//  4. Confirm the binding, and unlock.
//
// So no name is bound twice, wherever a binder dies or stops. Its record stays
// unsettled throughout, as does that of someone who finds a binding changed, so that
// their death marks nothing. If they stop, whoever wants the lock's name unbinds it, and
// binds it elsewhere.

// MaxName is the length of the longest name.
const MaxName = 256

// A binding has "tentative" in bit 0, the name's length in bits 1 to 9, a part of its
// hash in bits 10 to 23, and in the rest the count from the root's version. A version
// has the same count, and below it the id of the lock that was bound last.
type binding uint64

const (
	tentative  binding = 1
	countShift         = 24
	tagMask    binding = 1<<countShift - 1
)

// A name is ready for a lookup.
type name struct {
	text string
	hash uint64
}

// name hashes under the table's secret key, so that nobody can choose names that crowd a
// bucket. Format 2 has a hash for which that is possible.
func (t *Table) name(text string) name {
	if t.key != [2]uint64{} {
		// The bytes are only read.
		return name{text, siphash.Hash(t.key[0], t.key[1], unsafe.Slice(unsafe.StringData(text), len(text)))}
	}
	// The multiplication, by 2^64 over the golden ratio, spreads the seed to the high bits,
	// and the shift brings those down to the low ones, which choose the bucket.
	hash := (xxhash.Sum64String(text) ^ t.seed) * 0x9e3779b97f4a7c15
	return name{text, hash ^ hash>>32}
}

// tag is the low 24 bits of n's binding: the top 14 bits of the hash, which do not choose the
// bucket, and the length. Most other names differ in it, and need no comparison of the text.
func (n name) tag() binding { return binding(n.hash>>50<<10) | binding(len(n.text))<<1 }

// bucket returns the index of n's bucket in g, whose count of them is a power of two.
func (n name) bucket(g *Group) int { return int(n.hash & uint64(len(g.buckets)-1)) }

func (l Lock) bindingCell() *atom.Uint64 {
	return &l.group.buckets[l.index/namesInBucket].bindings[l.index%namesInBucket]
}

func (l Lock) stillBound() bool { return binding(l.bindingCell().Load()) == l.binding }

// text returns the bytes of the name that b binds to l. Unless l is held they may be
// changing, which a second look at the binding shows. The length is in bits 1 to 9.
func (l Lock) text(b binding) []byte { return l.group.texts[l.index][:min(b>>1&511, MaxName)] }

func (v *view) lookUp(n name) (Lock, bool) {
	tag := n.tag()
	for _, g := range v.names {
		at := n.bucket(g)
		bindings := &g.buckets[at].bindings
		for i := range bindings {
			if b := binding(bindings[i].Load()); b&tagMask == tag {
				if l := (Lock{g, at*namesInBucket + i, b}); string(l.text(b)) == n.text {
					return l, true
				}
			}
		}
	}
	return Lock{}, false
}

// bind returns the lock that n was bound to at some moment of the call.
func (t *Table) bind(n name) (Lock, error) {
	for {
		if err := t.Refusal(); err != nil {
			return Lock{}, err
		}
		v, err := t.refresh()
		full := err == nil
		if full && len(v.names) > 0 {
			root := &v.names[0].buckets[n.bucket(v.names[0])].version
			version := root.Load()
			if !v.current() { // the version may count a binding in an extent that v lacks
				continue
			}
			v.confirm(version)
			if l, ok := v.lookUp(n); ok {
				return l, nil
			}
			full, err = v.rebindUnused(n, root, version)
		}
		if full {
			err = t.grow(v, nameExtent)
		}
		if err != nil {
			return Lock{}, err
		}
	}
}

// confirm finishes the binding that a version points to, if its maker has not.
func (v *view) confirm(version uint64) {
	if l, ok := v.lock(uint32(version & maxID)); ok && l.group.named() {
		if b := binding(l.bindingCell().Load()); b&tentative != 0 && uint64(b)>>countShift == version>>countShift {
			l.bindingCell().CompareAndSwap(uint64(b), uint64(b&^tentative))
		}
	}
}

// rebindUnused makes one attempt to bind n, and returns true if all its locks are in use.
// It takes one that never had a name, or else one at random. By age, names that come in turn
// would each drive out the next.
func (v *view) rebindUnused(n name, root *atom.Uint64, version uint64) (full bool, err error) {
	var chosen Lock
	var best uint64
	for _, g := range v.names {
		for i := range namesInBucket {
			l := g.At(n.bucket(g)*namesInBucket + i)
			// Two multiplications scramble the version and the id into a lot from 1 to 2^32.
			lot := uint64(uint32((version+uint64(l.ID()))*0x9e3779b97f4a7c15>>32)*0x9e3779b1) + 1
			if l.bindingCell().Load() == 0 {
				lot = 1 << 33
			}
			if lot > best && l.unused(0) {
				chosen, best = l, lot
			}
		}
	}
	if best == 0 {
		return true, nil
	}
	return false, chosen.rebind(n, root, version)
}

// unused reports whether l has no mark, no waiter, and no hold but the caller's.
func (l Lock) unused(hold uint64) bool {
	line := l.line()
	return line.word.Load() == hold && line.flags.Load() == 0 && line.queued.Load() == 0
}

func (l Lock) rebind(n name, root *atom.Uint64, version uint64) error {
	h, err := l.begin(holdsWrite, ^uint32(0))
	if !h.Taken() {
		return err
	}
	// If the version has moved on, it may point to this lock, whose binder has died.
	if l.unused(word.Write) && root.Load() == version {
		count := version>>countShift + 1 // which no other binding of this root has
		b := binding(count<<countShift) | n.tag()
		l.bindingCell().Store(uint64(b | tentative))
		copy(l.group.texts[l.index][:], n.text)
		if root.CompareAndSwap(version, count<<countShift|uint64(l.ID())) {
			l.bindingCell().CompareAndSwap(uint64(b|tentative), uint64(b))
		}
		if l.line().queued.Load() != 0 { // someone has only just queued for the old name
			l.wakeAll()
		}
	}
	return h.finishUnlock(holdsWrite)
}

// QuickName is [Lock.Quick] for a name that is bound already.
func (t *Table) QuickName(text string, mode rwulock.Mode) Hold {
	if l, bound := t.view.Load().lookUp(t.name(text)); bound {
		return l.Quick(mode)
	}
	return Hold{}
}

// AcquireName is [Lock.Acquire] for the lock of a name that has been checked.
func (t *Table) AcquireName(ctx context.Context, text string, r Request) (Hold, error) {
	n := t.name(text)
	for began := time.Duration(0); ; {
		l, err := t.bind(n)
		if err != nil {
			return Hold{}, fmt.Errorf("%s: %w", word.Acquires[r.Mode].Name, err)
		}
		if !r.Unconfirmed {
			if h := l.Quick(r.Mode); h.Taken() {
				return h, nil
			}
		}
		h, err := l.Acquire(ctx, r)
		if h.Taken() || err != nil && !errors.Is(err, errRebound) {
			return h, err
		}
		if err != nil || !l.stillBound() {
			continue
		}
		// A try must not fail for someone who has the word on account of another name.
		// That takes a few steps, unless the process has stopped.
		now := t.sys.now()
		if began = cmp.Or(began, now); l.contested(r.Mode, now-began > patience/4) || now-began > stalledAfter {
			return Hold{}, nil
		}
		if now-began > patience {
			l.evadeStrangers()
		}
		t.sys.park(ctx, nil, max((now-began)/4, 10*time.Microsecond), true)
	}
}

// contested reports whether l still has its name, and someone who has that in mind is
// in the way of a mode. Unless it is to search, it asks only the hint.
func (l Lock) contested(mode rwulock.Mode, search bool) bool {
	if l.Marked() { // its repair needs the write lock
		mode = rwulock.Write
	}
	blocks := func(e found) bool { return e.held() && e.before()+share(mode) > holdsRead+holdsUpdate }
	v := l.group.table.latest()
	if e, _ := l.hinted(v); blocks(e) || l.line().gate.Load() != 0 {
		return l.stillBound()
	}
	if search {
		for e := range l.records(v) {
			if blocks(e) {
				return l.stillBound()
			}
		}
	}
	return false
}

// evadeStrangers unbinds l's name if only strangers have the word: binders, and those who
// came for an earlier name. It bars the lock as a census does, so that nobody who wants the
// name can come in between the look at the records and the change.
func (l Lock) evadeStrangers() {
	t, line := l.group.table, l.line()
	if !l.onlyStrangers() {
		return
	}
	t.enter()
	defer t.exit()
	if t.refusing.Load() {
		return
	}
	_, _ = t.exclusively(func() (bool, error) { // the caller goes on waiting, and calls again
		own, err := l.emptyRecord()
		if err != nil {
			return false, err
		}
		if line.flags.CompareAndSwap(0, barred) {
			if l.onlyStrangers() {
				l.bindingCell().CompareAndSwap(uint64(l.binding), 0)
			}
			l.finishRecovery(nil)
		}
		own.cell.record.Store(own.stamp.freed())
		return true, nil
	})
}

func (l Lock) onlyStrangers() (some bool) {
	v, err := l.group.table.refresh()
	for e := range l.records(v) {
		if e.record&sharesMask == 0 {
			continue
		}
		if some = e.stranger(l); !some {
			return false
		}
	}
	return some && err == nil
}

// dropBindings unbinds the names of a table whose pages may be from different moments,
// except for those that are marked and whole.
func (t *Table) dropBindings(g *Group) {
	for i := range g.lines {
		l := g.At(i)
		b := binding(l.bindingCell().Load())
		n := t.name(string(l.text(b)))
		if b&tagMask == n.tag() && n.bucket(g) == i/namesInBucket && l.line().flags.Load()&inconsistent != 0 {
			continue
		}
		if b != 0 || l.line().flags.Load() != 0 {
			l.line().flags.Store(0)
			l.bindingCell().Store(0)
		}
	}
}
