package doctor

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/locktable"
)

// The part of a recovery that needs the file to itself.

// errReopened means that a tracked process came after the table's recovery. If it
// has died, its record would later be undone a second time, at another's cost.
var errReopened = errors.New("tracked processes keep using it")

// clearOffline clears the read locks and waits of steady words, if nobody has the
// file open for writing, and brings their traces up to date.
func (f *File) clearOffline(ctx context.Context, r *Recovery, traces map[LockID]*trace) error {
	var left []Status
	for _, l := range sortedLocks(traces) {
		t := traces[l]
		if s := t.last; !t.changed && s.State.Valid() && s.State.bits()&^exclusive != 0 && f.hasOutsiders(l) && (t.stuckHold() || t.stuckWait()) {
			left = append(left, s)
		}
	}
	if len(left) == 0 {
		return nil
	}
	if r.InUse = f.inUse(); r.InUse != "" {
		return nil
	}
	var err error
	if !r.DryRun {
		left, err = f.clearExclusively(ctx, r, left)
	}
	for _, s := range left {
		bits := s.State.bits()
		r.Actions = append(r.Actions, Action{LockID: s.LockID, Name: s.Name, Before: s.State, Cleared: describeParts(bits &^ exclusive)})
		s.State = stateOf(bits & exclusive)
		s.Suspects = slices.DeleteFunc(slices.Clone(s.Suspects), func(p Party) bool { return holdBits[p.Mode]&exclusive == 0 })
		traces[s.LockID] = newTrace(s)
	}
	if err != nil || r.DryRun {
		return err
	}
	return f.clearSuspects(ctx, left)
}

// clearExclusively returns the locks that it cleared.
func (f *File) clearExclusively(ctx context.Context, r *Recovery, left []Status) (cleared []Status, err error) {
	if !f.untracked() { // and closed again, since an open table holds a file lock too
		if err := f.writable(ctx, func(t *locktable.Table) error { return t.Recover(ctx) }); err != nil {
			return nil, err
		}
	}
	// What the words have while nobody can write is the dead's, and stays so: newcomers
	// take off only what they put on. A reset must not come between that look and the
	// change, so this lock keeps out Chronicle's recovery, and shows in another like ours.
	if ok, err := f.words.TryShare(); !ok {
		r.InUse = fileLocked
		return nil, err
	}
	defer func() { err = errors.Join(err, f.words.Unshare()) }()
	if err := f.takeTurn(); errors.Is(err, compat.ErrRepairing) {
		r.InUse = err.Error()
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer f.endTurn()
	f.reopenSideTable()
	var now sample
	if r.InUse = f.whileUnused(func() { now, err = f.sample() }); r.InUse != "" {
		return nil, err
	}
	if err := cmp.Or(err, f.ignored); err != nil {
		return nil, err
	}
	for _, s := range now {
		if len(s.Holders)+len(s.Waiters) > 0 {
			return nil, errReopened
		}
	}
	file, err := f.openWords()
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	words, err := f.locate(file, left)
	if err != nil {
		return nil, err
	}
	for i, s := range left {
		if now[s.LockID].State == s.State && words[i].CompareAndSwap(s.State.bits(), s.State.bits()&exclusive) {
			cleared = append(cleared, s)
		}
	}
	return cleared, nil
}

// clearSuspects makes the table forget its suspects on the words that are now clear, or it
// would blame them for the next hold that it sees there. Forcing a word that is zero
// takes nothing from anyone.
func (f *File) clearSuspects(ctx context.Context, cleared []Status) error {
	cleared = slices.DeleteFunc(cleared, func(s Status) bool { return len(s.Suspects) == 0 })
	if len(cleared) == 0 {
		return nil
	}
	return f.writable(ctx, func(t *locktable.Table) error {
		for _, s := range cleared {
			if _, err := t.Force(ctx, s.Group, s.Index, 0, 0); err != nil {
				return err
			}
		}
		return nil
	})
}
