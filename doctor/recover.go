package doctor

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

// RecoverOptions adjusts [File.Recover]. The zero value is the default.
type RecoverOptions struct {
	// DryRun changes nothing, needs no write permission, and predicts the result.
	DryRun bool
	// Observation is as for [File.Inspect].
	Observation time.Duration
}

// A Recovery is what [File.Recover] or [File.Force] did, or in a dry run would do.
type Recovery struct {
	DryRun  bool     `json:"dry_run"`
	Actions []Action `json:"actions"`
	// InUse says why read locks and waits of untracked processes were left alone.
	InUse string `json:"in_use,omitempty"`
	// Remaining are the locks that are still stuck, or that Force refused.
	Remaining []Finding `json:"remaining"`
}

// An Action is a change to one lock.
type Action struct {
	LockID
	Name    string `json:"name"`
	Before  State  `json:"before"`
	Cleared string `json:"cleared"` // in words, such as "the read lock of dead process 7"
	// Kept is what [File.Force] left to a process that may be alive and queued.
	Kept string `json:"kept,omitempty"`
	// MayHaveWritten means that a write or update hold was ended, so that the data
	// under the lock may be half written.
	MayHaveWritten bool `json:"may_have_written"`
}

// Recover undoes what dead processes left, in two parts.
//
// The first is safe at any time: it is [locktable.Table.Recover], on the table or
// the map's side table.
//
// The second clears the read locks and waits of JVMs and other untracked processes.
// It needs a word that was steady for the time of observation, and the kernel's proof
// that nobody has the file open or mapped for writing. Only Linux gives that, to the
// file's owner or root, and not on an overlay or FUSE. The caller's own process counts,
// where a closed map, table or offheap.File stays mapped while it or one of its locks is
// reachable. To learn that, Recover may run the garbage collector. It never creates a
// side table.
//
// Update and write locks on words that JVMs may use are left alone, and reported
// with whatever else remains. No entry is read. With an error it still returns what
// it had done by then.
func (f *File) Recover(ctx context.Context, o RecoverOptions) (*Recovery, error) {
	r := &Recovery{DryRun: o.DryRun, Actions: []Action{}, Remaining: []Finding{}}
	observation := orDefault(o.Observation)
	var predict func(Status) Status
	if o.DryRun {
		predict = f.recovered
	}
	for rounds := 3; ; rounds-- {
		if err := f.recoverTracked(ctx, r); err != nil {
			return r, err
		}
		traces, err := f.observe(ctx, observation, predict)
		if err != nil {
			return r, err
		}
		switch err := f.clearOffline(ctx, r, traces); {
		case errors.Is(err, errReopened) && rounds > 1:
			continue
		case errors.Is(err, errReopened):
			r.InUse = err.Error()
		case err != nil:
			return r, err
		}
		all := judge{f, observation, len(traces) > 0 && (r.InUse != "" || f.inUse() != "")}.findings(traces)
		r.Remaining = slices.DeleteFunc(all, func(f Finding) bool { return !f.Stuck })
		return r, nil
	}
}

// recoverTracked has the table undo what dead processes provably left.
func (f *File) recoverTracked(ctx context.Context, r *Recovery) error {
	if err := f.refresh(); err != nil || f.table == nil {
		return err
	}
	all, err := f.sample()
	if err == nil && !r.DryRun {
		err = f.writable(ctx, func(t *locktable.Table) error { return t.Recover(ctx) })
	}
	if err != nil {
		return err
	}
	for _, l := range sortedLocks(all) {
		if s := all[l]; s.hasDead() {
			// A wait that is also a suspect leaves the queue, but stays in the word.
			if slices.ContainsFunc(s.Suspects, isWait) {
				s.Waiters = nil
			}
			if cleared := describeDead(s); cleared != "" {
				r.Actions = append(r.Actions, Action{
					LockID: l, Name: s.Name, Before: s.State, Cleared: cleared, MayHaveWritten: slices.ContainsFunc(s.Holders, isDeadWriter),
				})
			}
		}
	}
	return nil
}

func isWait(suspect Party) bool { return suspect.Mode == 0 }

func isDeadWriter(holder Party) bool { return holder.Dead && holder.Mode != rwulock.Read }

// recovered predicts a lock's status after the table's recovery.
func (f *File) recovered(s Status) Status {
	if !s.hasDead() {
		return s
	}
	bits := s.State.bits()
	take := func(unit, field uint64) {
		if bits&field != 0 {
			bits -= unit
		}
	}
	if f.hasOutsiders(s.LockID) {
		for _, p := range s.Holders {
			if p.Dead {
				take(word.Reader, word.Readers)
			}
		}
		for _, p := range s.Waiters {
			if p.Dead && p.Mode == rwulock.Write && !slices.ContainsFunc(s.Suspects, isWait) {
				take(word.Waiter, word.Waiters)
			}
		}
	} else {
		bits = s.living()
		s.Inconsistent = s.Inconsistent || slices.ContainsFunc(s.Holders, isDeadWriter)
	}
	s.State = stateOf(bits)
	s.Holders = slices.DeleteFunc(slices.Clone(s.Holders), isDead)
	s.Waiters = slices.DeleteFunc(slices.Clone(s.Waiters), isDead)
	return s
}
