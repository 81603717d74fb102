package engine

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/word"
)

// How a process joins a table, which it does under the opening lock.

// An identity is two hashes of a file, or zeros for no file. The exact one changes with
// the number of its device, and the lasting one does not.
type identity struct{ exact, lasting uint64 }

// is accepts either hash, since the first release wrote only the exact one.
func (id identity) is(exact, lasting uint64) bool {
	return id.exact == exact || id.lasting == lasting && lasting != 0
}

// An origin is what a table's records are about.
type origin struct {
	boot uint64
	// bootedAt is the wall clock less the uptime. Both are zero where they are not known.
	bootedAt, uptime time.Duration
	file, foreign    identity
}

// unknownBoot is the hash where the boot has no name, as in a sandbox without /proc/sys.
var unknownBoot = xxhash.Sum64String("")

// restarted goes by the boot's name or else by the clocks. A restart moves the time of the
// boot by all of the last uptime, so only setting the clock can mislead it, to the safe side.
func (t *Table) restarted(o origin) bool {
	s, boot := t.shared, t.shared.boot.Load()
	if boot != unknownBoot && o.boot != unknownBoot {
		return boot != o.boot
	}
	same := o.uptime != 0 && o.uptime >= time.Duration(s.uptime.Load()) && (o.bootedAt-time.Duration(s.bootedAt.Load())).Abs() < 2*time.Second
	return !same && (boot != o.boot || s.dirty.Load() != 0)
}

// mayBeLocked is true when in doubt.
func (t *Table) mayBeLocked(r mapped.Range) bool {
	locked, err := t.sys.locked(r)
	return locked || err != nil
}

// watched reports whether another process is known to have the table in use. In a side
// table, its file lock has then kept Chronicle's recovery out.
func (t *Table) watched() bool {
	locked, err := t.sys.locked(inUse)
	return locked && err == nil
}

// moved reports whether the records are about another file or an earlier boot.
func (t *Table) moved(o origin) bool {
	s := t.shared
	return !o.file.is(s.file.Load(), s.lastingFile.Load()) || !o.foreign.is(s.foreign.Load(), s.lastingForeign.Load()) || t.restarted(o)
}

// torn reports whether a table that has moved was in use at the time.
func (t *Table) torn(v *view) bool {
	for range t.records(v) {
		return true
	}
	return t.shared.dirty.Load() != 0
}

// join makes t a process of its own, and adds the groups that the file lacks. A refusal
// changes nothing.
func (t *Table) join(wanted []Spec) error {
	s, o := t.shared, t.sys.origin()
	missing, err := t.missing(wanted)
	if err != nil {
		return err
	}
	alone := !t.mayBeLocked(lives) && !t.mayBeLocked(heirs)
	switch {
	case !alone && t.version.Load() == 1:
		return ErrOldUsers
	case !alone && !o.foreign.is(s.foreign.Load(), s.lastingForeign.Load()):
		return fmt.Errorf("its other users have another file open: the foreign %w", mapped.ErrReplaced)
	case alone:
		if err := t.tidy(o); err != nil {
			return err
		}
	case t.beside && !t.watched():
		t.distrust(t.latest())
	}
	s.bootedAt.Store(uint64(o.bootedAt))
	s.uptime.Store(uint64(o.uptime))
	// The flag has to reach the disk before any hold does. Only a user vouches that it
	// has: whoever else set it may have died before the sync.
	if !t.watched() || s.dirty.Load() == 0 {
		s.dirty.Store(1)
		if err := t.sys.sync(); err != nil {
			return err
		}
	}
	for _, g := range missing {
		if err := t.addGroup(g); err != nil {
			return err
		}
	}
	return t.register()
}

func (t *Table) register() error {
	t.id, t.seed = t.shared.lastID.Add(1), t.shared.seed.Load()
	living, err1 := t.sys.setLock(byteOf(lives, t.id), mapped.Exclusive)
	using, err2 := t.sys.setLock(inUse, mapped.Shared)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	if t.id == 0 || !living || !using {
		return fmt.Errorf("%w: process id %d is taken", ErrDamaged, t.id)
	}
	t.refusing.Store(false)
	// Of the dead who have no record, only their blocks are ever wanted.
	if t.lookInPassing(); !slices.ContainsFunc(t.latest().blocks, func(b *block) bool { return b.owner.Load() == 0 }) {
		_ = t.tryRecovery() // the table grows instead
	}
	return t.addBlocks(1)
}

// tidy puts in order a table that has no living user, and migrates it if need be.
func (t *Table) tidy(o origin) error {
	v, err := t.refresh()
	if err != nil {
		return err
	}
	s, moved, old := t.shared, t.moved(o), t.version.Load() == 1
	if moved || t.beside {
		t.distrust(v)
	}
	if !moved && !old { // the records are sound, and say exactly what is to be marked
		if _, err := t.undoDead(); err != nil {
			return err
		}
	}
	if s.seed.Load() == 0 {
		s.seed.Store(uint64(t.sys.wall()))
	}
	// Even after a clean close, since the file may have been damaged, or a foreign one restored.
	t.seed = s.seed.Load()
	if t.scrub(v, moved); old {
		err = t.migrate()
	} else {
		err = t.clearTail(v)
	}
	if err != nil {
		return err
	}
	if o.boot != unknownBoot || moved {
		s.boot.Store(o.boot)
	}
	s.foreign.Store(o.foreign.exact)
	s.lastingForeign.Store(o.foreign.lasting)
	s.file.Store(o.file.exact)
	s.lastingFile.Store(o.file.lasting)
	return nil
}

// distrust follows a time in which the outsiders' words may have been reset, as
// Chronicle's recovery does. Undoing a dead reader would then release a living one, so
// all that the dead have left there becomes a suspect.
func (t *Table) distrust(v *view) {
	fates := t.fates()
	for e := range t.records(v) {
		if l, ok := v.lock(e.id()); ok && l.group.Outsiders && fates.of(e.process) == dead {
			l.undoProven(e, false)
		}
	}
	if t.shared.orphans.Load() == 0 {
		return
	}
	defer t.shared.orphans.Store(0) // nobody uses the table
	for l := range v.locks {
		if l.line().flags.Load()&orphaned != 0 {
			l.line().flags.And(^orphaned)
		}
	}
}

const mostScrubbed = 1 << 16

// scrub frees every lock that is closed to outsiders, and empties all records and
// queues. If the file was copied or the machine went down, each page may be from a
// different moment, so nothing is taken on trust.
func (t *Table) scrub(v *view, moved bool) {
	torn := moved && t.torn(v)
	for e := range t.records(v) {
		if l, ok := v.lock(e.id()); ok && l.group.Outsiders {
			l.undoProven(e, true) // distrust has been here, if need be
		} else if ok && e.mayHaveWritten() {
			l.mark(e.pid)
		}
	}
	// So that a large table opens at once, its locks are gone through only for a reason.
	if !t.blank && (moved || v.nextID <= mostScrubbed || t.format1 != nil) {
		for l := range v.locks {
			l.scrub(torn)
		}
	}
	for _, extent := range v.places {
		zero(extent)
	}
	for _, b := range v.blocks {
		// A file restored from a copy may lag behind its own blocks.
		t.shared.lastID.Store(max(t.shared.lastID.Load(), b.owner.Load()))
		b.scrub()
	}
	for _, g := range v.names {
		t.dropBindings(g)
	}
}

func (l Lock) scrub(torn bool) {
	line, state := l.line(), l.word().Load()
	flags := line.flags.Load() & inconsistent
	if l.group.Outsiders {
		flags |= line.flags.Load() & suspects
	}
	// A name that the file does not show as held has no lock that could be marked.
	if torn && l.group.hasMarks() && !l.group.named() || !l.group.Outsiders && (state&word.Holds > word.Readers || !word.Valid(state)) {
		flags |= inconsistent
	}
	if flags != line.flags.Load() || line.gate.Load() != 0 || line.queued.Load() != 0 {
		line.flags.Store(flags)
		line.gate.Store(0)
		line.queued.Store(0)
	}
	if !l.group.Outsiders && state != 0 {
		l.word().Store(0)
	}
}

func (b *block) scrub() {
	for i := range b.cells {
		if c := &b.cells[i]; record(c.record.Load())&(oneUse-1) != 0 || c.wait.Load() != 0 {
			c.wait.Store(0)
			c.record.Store(record(c.record.Load()).freed())
		}
	}
	if b.owner.Load() != 0 || b.inherited.Load() != 0 {
		b.inherited.Store(0)
		b.owner.Store(0)
	}
}

// clearTail zeroes what follows the last extent, where one may lie whose link was lost.
func (t *Table) clearTail(v *view) error {
	size, err := t.sys.size()
	if err != nil || size < v.end+8 {
		return err
	}
	tail, err := t.sys.mapOwn(v.end, size-v.end)
	zero(carve[atom.Uint64](&tail, len(tail)/8))
	return err
}
