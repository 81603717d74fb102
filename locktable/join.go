package locktable

import (
	"errors"
	"fmt"
	"slices"
	"unsafe"

	"github.com/cespare/xxhash/v2"

	"github.com/seglock/seglock/internal/mapped"
)

// How a process joins a table, which it does under the opening lock.

// boot is replaced by the tests of a restart.
var boot = mapped.Boot

func identity(f *mapped.File) uint64 {
	if f == nil {
		return 0
	}
	id, _ := f.Identity() // an error gives another hash, which is the safe side
	return xxhash.Sum64String(id)
}

// lockedByOthers is true when in doubt.
func lockedByOthers(f *mapped.File, r mapped.Range) bool {
	kind := mapped.Exclusive
	if r == lives {
		kind = mapped.Shared // which does not collide with other probes
	}
	locked, err := f.LockedByOthers(r, kind)
	return locked || err != nil
}

// moved reports whether the notes are about another file or an earlier boot.
func (t *Table) moved() bool {
	now := boot()
	return t.file.Load() != identity(t.files.table) || t.foreign.Load() != identity(t.files.foreign) ||
		t.boot.Load() != xxhash.Sum64String(now) || now == "" && t.dirty.Load() != 0
}

func (t *Table) join() error {
	f := t.files
	if !lockedByOthers(f.table, lives) {
		if moved := t.moved(); moved || t.dirty.Load() != 0 {
			t.scrub(moved)
		}
		t.boot.Store(xxhash.Sum64String(boot()))
		t.foreign.Store(identity(f.foreign))
		t.file.Store(identity(f.table))
	} else if t.foreign.Load() != identity(f.foreign) {
		return fmt.Errorf("its other users have another file open: the foreign %w", mapped.ErrReplaced)
	}
	// While anyone has the table in use, the foreign file is locked against a recovery.
	// Here doubt counts the other way.
	if watched, err := f.table.LockedByOthers(inUse, mapped.Exclusive); (!watched || err != nil) && !t.wordsIntact() {
		t.distrust(t.deadSlots())
	}
	t.stamp()
	if t.dirty.Load() == 0 {
		// This has to reach the disk before any hold does.
		if _, err := f.table.OS().WriteAt(encode(uint64(1)), sharedAt+int64(unsafe.Offsetof(shared{}.dirty))); err != nil {
			return err
		}
		if err := f.table.OS().Sync(); err != nil {
			return err
		}
	}
	t.id = t.lastID.Add(1)
	alive, err1 := f.life.TryLock(life(t.id), mapped.Exclusive)
	using, err2 := f.life.TryLock(inUse, mapped.Shared)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	if t.id == 0 || !alive || !using {
		return fmt.Errorf("%w: process id %d is taken", ErrDamaged, t.id)
	}
	t.left = make(chan struct{})
	t.inquest()
	if slices.ContainsFunc(t.def.Groups, func(g Group) bool { return g.Outsiders }) {
		go t.watchOver()
	}
	return nil
}

// scrub puts in order a table that has no living user. If the file was copied or
// the machine went down, each page may be from a different moment, so nothing is
// taken on trust, not even which slots were in use.
func (t *Table) scrub(moved bool) {
	torn := moved && t.torn()
	for i := range t.lines {
		s := t.site(i)
		state := s.word.Load()
		if torn && !t.def.beside || !s.group.Outsiders && (count{state: state}).dirties() {
			s.line.flags.Or(inconsistent)
		}
		if !s.group.Outsiders && state != 0 {
			s.word.Store(0)
		}
		if s.line.flags.Load()&barred != 0 {
			s.line.flags.And(^barred)
		}
	}
	for i := range t.slots { // a file restored from a copy may lag behind its own slots
		t.lastID.Store(max(t.lastID.Load(), t.slots[i].process.Load()))
	}
	if !moved {
		return // the notes are sound, and the first recovery deals with them
	}
	all := make([]int, len(t.slots))
	for i := range all {
		all[i] = i
	}
	t.distrust(all)
	for i := range t.slots {
		if s := &t.slots[i]; s.process.Load()|s.want.Load() != 0 {
			s.want.Store(0)
			s.process.Store(0)
		}
	}
}

// torn reports whether a table that has moved was in use at the time.
func (t *Table) torn() bool {
	for i := range t.slots {
		if !t.holdsNothing(i) {
			return true
		}
	}
	return t.dirty.Load() != 0
}

// distrust empties the notes of dead slots without undoing any. On words shared
// with outsiders they become suspects.
func (t *Table) distrust(dead []int) {
	for _, d := range dead {
		for i := range t.lines {
			if note(t.note(d, i).Load()).empty() {
				continue
			}
			if s := t.site(i); s.group.Outsiders {
				s.report(d, 0)
			} else {
				settle(t.note(d, i), 0)
			}
		}
	}
}
