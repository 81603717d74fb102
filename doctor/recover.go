package doctor

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/rwulock"
)

// Two narrower forms of a repair.

// RecoverOptions adjusts [File.Recover]. The zero value is the default.
type RecoverOptions struct {
	// DryRun changes nothing, needs no write permission, and predicts the result.
	DryRun bool
	// Observation is as for [File.Inspect].
	Observation time.Duration
}

// Recover is [File.Repair] without force and without mending. It undoes what a table's dead
// processes provably left, and clears the read locks and waits of others that are proven dead.
// It reads no entry, and leaves the update and write locks of words that JVMs may use.
//
// The caller's own process counts as a user of the file, where a closed map, table or offheap.File
// stays mapped while it or one of its locks is reachable. To learn that, Recover may run the
// garbage collector.
func (f *File) Recover(ctx context.Context, o RecoverOptions) (*Recovery, error) {
	how := rescue.Options{DryRun: o.DryRun, Observation: orDefault(o.Observation)}
	r, err := f.repair(ctx, how, nil)
	if !errors.Is(err, compat.ErrRepairing) {
		return r, err
	}
	seen, err := f.Inspect(ctx, o.Observation)
	if err == nil {
		r.InUse, r.Remaining = compat.ErrRepairing.Error(), slices.DeleteFunc(seen.Locks, func(f Finding) bool { return !f.Stuck })
	}
	return r, err
}

// ForceOptions adjusts [File.Force]. The zero value is the default.
type ForceOptions struct {
	// DryRun is as in [RecoverOptions].
	DryRun bool
}

// Force is one step of a forced [File.Repair], with no observation and no mending. Each lock
// changes only if it still is as shown; the others are returned as Remaining. If a holder is
// alive after all, or had half written something, that loses data: copy the file first.
//
// Unless the file is provably unused, whoever is queued behind a hold is taken to be alive. So
// the waits of a held lock stay, and so does an update lock that waits for readers, as
// in a JVM's put. If they are dead too, the lock is stuck again, and the next call
// takes the next of them.
//
// A lock of a table that is marked inconsistent loses the mark. One that loses a
// write or update hold gains it, so clearing both takes two calls.
func (f *File) Force(ctx context.Context, shown map[LockID]rwulock.State, o ForceOptions) (*Recovery, error) {
	if shown == nil {
		shown = map[LockID]rwulock.State{}
	}
	return f.repair(ctx, rescue.Options{DryRun: o.DryRun, Force: true, AsShown: true}, shown)
}
