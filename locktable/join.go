package locktable

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"time"
	"unsafe"

	"github.com/cespare/xxhash/v2"

	"github.com/seglock/seglock/internal/mapped"
)

// How a process joins a table, which it does under the opening lock.

// boot is replaced by the tests of a restart.
var boot = mapped.Boot

// An identity is the hashes of a file's two identities, or zeros for no file.
type identity struct{ exact, lasting uint64 }

func identify(f *mapped.File) identity {
	if f == nil {
		return identity{}
	}
	exact, err1 := f.Identity()
	lasting, err2 := f.LastingIdentity()
	if err1 != nil || err2 != nil {
		return identity{rand.Uint64(), rand.Uint64()} // like no other, which is the safe side
	}
	return identity{xxhash.Sum64String(exact), xxhash.Sum64String(lasting)}
}

// is accepts either hash, since the first release wrote only the exact one.
func (id identity) is(exact, lasting uint64) bool {
	return id.exact == exact || id.lasting == lasting && lasting != 0
}

// living reports whether a process has a lock in own or, failing that, a child has one
// in inherited. It is true when in doubt.
func living(f *mapped.File, own, inherited mapped.Range) bool {
	locked, err := f.LockedByOthers(own, mapped.Shared) // which does not collide with other probes
	if !locked && err == nil && runtime.GOOS != "windows" {
		locked, err = f.LockedByOthers(inherited, mapped.Exclusive)
	}
	return locked || err != nil
}

func anyoneLives(f *mapped.File) bool { return living(f, lives, heirs) }

// watched reports whether another process is known to have the table in use.
func (t *Table) watched() bool {
	locked, err := t.files.table.LockedByOthers(inUse, mapped.Exclusive)
	return locked && err == nil
}

// moved reports whether the notes are about another file or an earlier boot.
func (t *Table) moved() bool {
	now := boot()
	return !identify(t.files.table).is(t.file.Load(), t.lastingFile.Load()) || !t.sameForeign() ||
		t.boot.Load() != xxhash.Sum64String(now) || now == "" && t.dirty.Load() != 0
}

func (t *Table) sameForeign() bool {
	return identify(t.files.foreign).is(t.foreign.Load(), t.lastingForeign.Load())
}

func (t *Table) join() error {
	f := t.files
	if !anyoneLives(f.table) {
		if moved := t.moved(); moved || t.dirty.Load() != 0 {
			t.scrub(moved)
		}
		file, foreign := identify(f.table), identify(f.foreign)
		t.boot.Store(xxhash.Sum64String(boot()))
		t.foreign.Store(foreign.exact)
		t.lastingForeign.Store(foreign.lasting)
		t.file.Store(file.exact)
		t.lastingFile.Store(file.lasting)
	} else if !t.sameForeign() {
		return fmt.Errorf("its other users have another file open: the foreign %w", mapped.ErrReplaced)
	}
	// Chronicle's recovery zeroes the words, after which undoing a dead reader would
	// release a living one. Only the file lock of a table's user rules a recovery out.
	watched := t.watched()
	if !watched && t.def.beside {
		t.distrust(t.deadSlots())
	}
	// The flag has to reach the disk before any hold does. Only a user vouches that it
	// has: whoever else set it may have died before the sync.
	if !watched || t.dirty.Load() == 0 {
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
	go t.watchOver()
	return nil
}

// nameCheck is how often a table looks whether another file has taken its name.
const nameCheck = 500 * time.Millisecond

// watchOver closes a table that is superseded. It also recovers on behalf of outsiders,
// who are held up by the dead as much as the table's own waiters are but cannot do
// anything about it.
func (t *Table) watchOver() {
	name := time.NewTicker(nameCheck)
	defer name.Stop()
	var beats <-chan time.Time
	if slices.ContainsFunc(t.def.Groups, func(g Group) bool { return g.Outsiders }) {
		beats = time.Tick(beat)
	}
	for {
		select {
		case <-beats:
			t.inquest()
		case <-name.C:
			if cause := t.files.table.Superseded(); cause != nil {
				t.superseded.Store(&cause)
				_ = t.Close() // every later call reports the cause, which matters more
				return
			}
		case <-t.left:
			return
		}
	}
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
