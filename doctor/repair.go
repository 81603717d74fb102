package doctor

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

// RepairOptions adjusts [File.Repair]. The zero value is the default.
type RepairOptions struct {
	// DryRun changes nothing, needs no write permission, and predicts the result.
	DryRun bool
	// Observation is as for [File.Inspect].
	Observation time.Duration
	// Force, EveryLock and Locks are as in [compat.RepairOptions]. Force also releases a
	// dead writer's lock whose data nothing has mended, and clears a mark that was there before.
	Force, EveryLock bool
	Locks            map[LockID]rwulock.State
	// Mend, if set, makes the data under a lock whole. It runs under the write lock, for a lock
	// that is marked or whose writer is dead. That lock is taken over without being released,
	// so nobody sees the data meanwhile. If Mend fails, it stays held or marked.
	Mend func(ctx context.Context, lock LockID) error
}

// A Recovery is what [File.Repair], [File.Recover] or [File.Force] did, or in a dry run would do.
type Recovery struct {
	DryRun  bool     `json:"dry_run"`
	Actions []Action `json:"actions"`
	// InUse says why read locks and waits of untracked processes were left alone.
	InUse string `json:"in_use,omitempty"`
	// Remaining are the locks that are still stuck, or that Force refused.
	Remaining []Finding `json:"remaining"`
	// Saved is the file of the entries that a repair has removed from a map, if there are any.
	Saved string `json:"saved,omitempty"`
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

// Repair frees the locks of dead processes, in any kind of file. It acts on each [compat.Proof].
// It mends a map as [compat.Repair] does, which has more options and a fuller report.
//
// Of any other data it knows nothing. Without o.Mend, the lock of a dead writer is marked
// inconsistent if all its users are tracked, and otherwise stays held unless o.Force is set.
//
// It fails with [compat.ErrRepairing] while another repair runs. With an error it still
// returns what it had done by then.
func (f *File) Repair(ctx context.Context, o RepairOptions) (*Recovery, error) {
	how := rescue.Options{DryRun: o.DryRun, Observation: orDefault(o.Observation), Force: o.Force, Every: o.EveryLock, MendMap: true}
	if o.Mend != nil {
		how.Mend = func(ctx context.Context, id rescue.ID) error { return o.Mend(ctx, LockID(id)) }
	}
	return f.repair(ctx, how, o.Locks)
}

func (f *File) repair(ctx context.Context, how rescue.Options, chosen map[LockID]rwulock.State) (*Recovery, error) {
	r := &Recovery{DryRun: how.DryRun, Actions: []Action{}, Remaining: []Finding{}}
	if !how.DryRun {
		if err := rescue.CheckWritable(f.site.Words.Path()); err != nil {
			return r, err
		}
	}
	if err := f.refresh(); err != nil {
		return r, err
	}
	if chosen != nil {
		how.Locks = map[rescue.ID]uint64{}
	}
	for l, shown := range chosen {
		if err := f.checkLocks([]LockID{l}); err != nil {
			return r, err
		}
		how.Locks[rescue.ID(l)] = uint64(shown)
	}
	result, err := f.site.Repair(ctx, how)
	f.readGroups()
	for _, s := range result.Undone {
		s.JVMs = nil
		r.undone(f.status(s))
	}
	left := map[LockID]*rescue.Outcome{}
	for _, o := range result.Outcomes {
		if o.Taken != 0 || o.Unmarked {
			r.freed(f.status(o.Status), o, how.AsShown)
		}
		if o.Left != "" {
			left[LockID(o.ID)] = o
		}
	}
	r.Saved = result.Saved
	if how.AsShown {
		for _, l := range slices.SortedFunc(maps.Keys(left), LockID.compare) {
			r.Remaining = append(r.Remaining, Finding{Status: f.status(left[l].Status), Verdict: "left alone: " + left[l].Why, Next: "inspect the file again"})
		}
		return r, err
	}
	for _, finding := range f.findings(result, how.Observation) {
		if o := left[finding.LockID]; o != nil && finding.Stuck {
			if o.Left != rescue.Unproven && o.Left != rescue.Unmended {
				finding.Verdict += "; left alone: " + o.Why
			}
			r.Remaining, r.InUse = append(r.Remaining, finding), result.InUse
		}
	}
	return r, err
}

// undone reports the table's own recovery of a lock.
func (r *Recovery) undone(s Status) {
	// A wait that is also a suspect leaves the queue, but stays in the word.
	if slices.ContainsFunc(s.Suspects, func(p Party) bool { return p.Mode == 0 }) {
		s.Waiters = nil
	}
	if cleared := describeDead(s); cleared != "" {
		wrote := slices.ContainsFunc(s.Holders, func(p Party) bool { return p.Dead && p.Mode != rwulock.Read })
		r.Actions = append(r.Actions, Action{LockID: s.LockID, Name: s.Name, Before: s.State, Cleared: cleared, MayHaveWritten: wrote})
	}
}

func (r *Recovery) freed(s Status, o *rescue.Outcome, oneStep bool) {
	var cleared []string
	if o.Taken != 0 {
		cleared = append(cleared, describeParts(o.Taken))
	}
	if o.Unmarked {
		cleared = append(cleared, "the mark of inconsistency")
	}
	a := Action{LockID: s.LockID, Name: s.Name, Before: s.State, Cleared: strings.Join(cleared, ", "), MayHaveWritten: o.Taken&word.Exclusive != 0}
	if o.Kept != 0 && oneStep {
		a.Kept = describeParts(o.Kept)
	}
	r.Actions = append(r.Actions, a)
}
