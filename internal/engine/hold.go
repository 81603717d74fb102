package engine

import (
	"errors"
	"fmt"
	"runtime"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

// The steps on a word that do not wait. record.go has the order that each keeps.

// A Hold is one record of this process. It is a value: all copies mean the same hold,
// and once that is released none matches its cell any more. The zero Hold is none.
type Hold struct {
	group *Group
	cell  *cell
	stamp record
}

// Taken reports whether h is, or was, a hold.
func (h Hold) Taken() bool { return h.cell != nil }

// Lock returns the lock that h is a hold of.
func (h Hold) Lock() Lock { return h.group.At(int(h.stamp.id() - h.group.first)) }

// Mode returns the mode in which h is held, or zero once it is released.
func (h Hold) Mode() rwulock.Mode {
	if !h.Taken() {
		return 0
	}
	r, _ := h.load()
	return rwulock.Mode(r.before())
}

// Quick takes l if there is no turn to respect, nothing to wait for and nothing to
// report. Otherwise the caller goes on with Acquire. It takes nothing for a zero Lock or an
// invalid mode, which the caller must refuse before that.
//
// It is take, spelled out for the case that has to be fast.
func (l Lock) Quick(mode rwulock.Mode) Hold {
	if !word.Fast || l.group == nil || mode-1 >= rwulock.Write {
		return Hold{}
	}
	t, line, w, want := l.group.table, l.line(), l.word(), share(mode)
	// That rules out an updater. A reader would not wait for one, so Acquire looks if it is dead.
	s := w.Load()
	if s != 0 && (s >= word.Readers || want == holdsWrite) {
		return Hold{}
	}
	home := t.home
	if line.gate.Load() != 0 || line.flags.Load() != 0 || home == nil {
		return Hold{}
	}
	c := &home.cells[usual()]
	r := record(c.record.Load())
	if !r.free() || t.refusing.Load() {
		return Hold{}
	}
	h := Hold{l.group, c, r.next(l.ID())}
	if !c.record.CompareAndSwap(uint64(r), h.stamp.with(0, want)) {
		return Hold{}
	}
	if l.binding != 0 {
		h.annotate(l.nameNote())
	}
	if line.flags.Load() != 0 || !w.CompareAndSwap(s, s+word.HoldOf(want)) {
		return h.backOut(0)
	}
	if l.binding != 0 && !l.stillBound() {
		return h.backOut(want)
	}
	h.settle(line, want)
	return h
}

// settle ends an acquire. In a side table the line is not the word's, and a hint would make
// a second one move between cores.
func (h Hold) settle(line *line, mode share) {
	if !h.group.table.beside {
		atom.Publish32(&line.holder, h.cell.address)
	}
	atom.Publish(&h.cell.record, h.stamp.with(mode, mode))
}

// backOut ends an acquire whose record is still unsettled, and which has got a share or
// none. An error, such as that of a table that is closing, is Acquire's to find.
//
//go:noinline
func (h Hold) backOut(got share) Hold {
	if got == 0 {
		_ = h.free()
	} else {
		_ = h.finishUnlock(got)
	}
	return Hold{}
}

// take makes one attempt at an unconfirmed hold, whatever the queue says. It returns none if the
// word is busy, if the line has one of the flags, or if the name has moved.
func (l Lock) take(mode share, flags uint32) (Hold, error) {
	h, err := l.begin(mode, flags)
	if h.cell != nil {
		h.settle(l.line(), mode)
	}
	return h, err
}

// begin is take, but leaves the record unsettled.
func (l Lock) begin(mode share, refused uint32) (h Hold, err error) {
	t, line, w, op := l.group.table, l.line(), l.word(), word.Acquires[mode&holdMask]
	// A hopeless attempt writes nothing: a death between intent and result leaves doubt,
	// and a census waits for every intent.
	s := w.Load()
	if s&op.BlockedBy != 0 || line.flags.Load()&refused != 0 {
		return Hold{}, nil
	}
	first := usual()
	h = Hold{group: l.group, cell: &t.home.cells[first]}
	if h.stamp = t.claim(h.cell, l.ID(), mode); h.stamp == 0 {
		if h.cell, h.stamp, err = t.claimNear(first, l.ID(), mode); err != nil {
			return Hold{}, err
		}
	}
	h.annotate(unconfirmed | l.nameNote())
	flags := line.flags.Load()
	ok := flags&refused == 0
	if ok && (!word.Fast || s >= word.Readers || !w.CompareAndSwap(s, s+op.Grant)) {
		ok, err = l.apply(op)
	}
	if !ok {
		return Hold{}, errors.Join(err, h.free())
	}
	if l.binding != 0 && !l.stillBound() {
		return Hold{}, h.finishUnlock(mode)
	}
	if flags&suspects != 0 {
		l.dropDisproved(op.Grant)
	}
	return h, nil
}

// free gives up a record that has no share of its word.
func (h Hold) free() error {
	atom.Publish(&h.cell.record, h.stamp.freed())
	if t := h.group.table; t.refusing.Load() {
		return t.leave()
	}
	return nil
}

// load returns h's record once no step on it is under way, or false if it is released.
func (h Hold) load() (record, bool) {
	t := h.group.table
	defer runtime.KeepAlive(t)
	for {
		r := record(h.cell.record.Load())
		switch {
		case r.stamp() != h.stamp || r.after() == 0 || t.left.Load():
			return 0, false
		case r.settled():
			return r, true
		}
		t.sys.yield(&h.cell.record, uint64(r))
	}
}

// Unlock releases h, in whichever mode it has. Of several calls only one does, even if
// they race; the others return word.ErrNotHeld.
func (h Hold) Unlock() error { return Holds{First: h}.Unlock() }

// Unlock is [Hold.Unlock] for each, the last first. The work is done here, so that the
// callers of both get to it with one call.
func (hs Holds) Unlock() error {
	h := hs.First
	if hs.several != nil {
		return hs.several.unlock()
	}
	if !h.Taken() || h.group.table.left.Load() {
		return h.unlockSlow()
	}
	// What is worked out before a CAS need not wait for it.
	t, l := h.group.table, h.Lock()
	line, w := l.line(), l.word()
	r := h.cell.record.Load()
	mode := record(r).before() & holdMask
	held := word.HoldOf(mode)
	if r != h.stamp.with(mode, mode) || !h.cell.record.CompareAndSwap(r, h.stamp.with(mode, 0)) {
		return h.unlockSlow()
	}
	// What follows is finishUnlock, without the call.
	if !word.Fast || !w.CompareAndSwap(held, 0) {
		return h.finishUnlock(mode)
	}
	if line.queued.Load() != 0 || t.refusing.Load() {
		return h.afterUnlock(mode, nil)
	}
	atom.Publish(&h.cell.record, h.stamp.freed())
	return nil
}

func (h Hold) unlockSlow() error {
	for h.Taken() {
		r, held := h.load()
		if !held {
			break
		}
		if h.cell.record.CompareAndSwap(uint64(r), r.with(r.before(), 0)) {
			return h.finishUnlock(r.before())
		}
	}
	return fmt.Errorf("unlock: %w: it is released already", word.ErrNotHeld)
}

// Release is Unlock for a caller that has the only copy of h, and knows its mode. That
// saves a CAS.
func (h Hold) Release(mode rwulock.Mode) error {
	atom.Publish(&h.cell.record, h.stamp.with(share(mode), 0))
	return h.finishUnlock(share(mode))
}

// finishUnlock follows the intent. The record goes even if the word was reset or
// overwritten, since nothing more could be done with it.
func (h Hold) finishUnlock(mode share) error {
	l := h.Lock()
	if !word.Fast || !l.word().CompareAndSwap(word.HoldOf(mode), 0) {
		_, err := l.apply(word.Unlock(word.HoldOf(mode)))
		return h.afterUnlock(mode, err)
	}
	if l.line().queued.Load() != 0 || h.group.table.refusing.Load() {
		return h.afterUnlock(mode, nil)
	}
	atom.Publish(&h.cell.record, h.stamp.freed())
	return nil
}

func (h Hold) afterUnlock(mode share, err error) error {
	if l := h.Lock(); l.line().queued.Load() == 0 {
		atom.Publish(&h.cell.record, h.stamp.freed())
	} else {
		// A record with no share, which matches no Hold, keeps a closed table from leaving
		// meanwhile. Nobody would make up for the wake-up if its process then ended.
		h.stamp += oneUse
		atom.Publish(&h.cell.record, h.stamp.with(0, 0))
		what := released
		if mode == holdsWrite {
			what = writeUnlocked
		}
		l.wake(what)
		h.cell.record.Store(h.stamp.freed()) // Close does not wait for it, so it must be seen in time
	}
	if t := h.group.table; t.refusing.Load() {
		err = errors.Join(err, t.leave())
	}
	return err
}

// quickUpgrade turns an update hold into a write hold if that is all the word has. It is step,
// spelled out for the case that has to be fast.
func (h Hold) quickUpgrade() bool {
	l := h.Lock()
	w, line := l.word(), l.line()
	if !word.Fast || w.Load() != word.Update || line.gate.Load() != 0 || h.group.table.refusing.Load() ||
		!h.cell.record.CompareAndSwap(h.stamp.with(holdsUpdate, holdsUpdate), h.stamp.with(holdsUpdate, holdsWrite)) {
		return false
	}
	got := holdsUpdate
	if line.flags.Load() == 0 && w.CompareAndSwap(word.Update, word.Write) {
		got = holdsWrite
	}
	atom.Publish(&h.cell.record, h.stamp.with(got, got))
	return got == holdsWrite
}

// step makes one attempt at a change of mode.
func (h Hold) step(op *word.Op) (ok bool, err error) {
	before, after := shareOf(op.Drop), shareOf(op.Grant)
	l, gains := h.Lock(), after > before
	w, line := l.word(), l.line()
	for claimed := false; !claimed; {
		r, held := h.load()
		if !held || r.before() != before {
			return false, fmt.Errorf("%s: %w: %s", op.Name, word.ErrNotHeld, word.Describe(l.State()))
		}
		if gains && (op.Blocked(w.Load()) || line.flags.Load()&barred != 0) {
			return false, nil
		}
		claimed = h.cell.record.CompareAndSwap(uint64(r), r.with(before, after))
	}
	if !gains || line.flags.Load()&(barred|inconsistent) == 0 {
		ok, err = l.apply(op)
	}
	switch {
	case errors.Is(err, word.ErrNotHeld): // the word was reset
		return false, errors.Join(err, h.free())
	case !ok:
		after = before
	}
	atom.Publish(&h.cell.record, h.stamp.with(after, after))
	if ok && !gains && line.queued.Load() != 0 {
		l.wake(released)
	}
	runtime.KeepAlive(h.group)
	return ok, err
}
