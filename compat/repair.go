package compat

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

// ErrRepairing means that another [Repair] of the same file is running.
var ErrRepairing = errors.New("another repair of the file is running")

// RepairOptions adjusts [Repair]. The zero value is the default.
type RepairOptions struct {
	// Force is the caller's word that whoever has a lock throughout the observation is
	// dead. If that is a living JVM, its segment can be ruined. Living tracked holders are safe.
	Force bool
	// Segments limits the repair to some locks, which may include [Global].
	Segments []int
	// Shown limits it likewise, and to words that still are as given.
	Shown map[int]rwulock.State
	// Observation is how long a lock must stay held to count as stuck, zero for 1 s.
	Observation time.Duration
	// All also mends the segments that nobody holds, as after a power failure, or after a
	// dead writer's lock was merely cleared.
	All bool
	// DropDamaged lets a segment lose more than the one entry that a killed writer explains.
	DropDamaged bool
	// SaveDir is where the file of removed entries is made, "" for beside the map.
	SaveDir string
	// DryRun changes nothing, and reports the plan.
	DryRun bool
}

// A RepairReport is what a repair did, or would do.
type RepairReport struct {
	DryRun bool         `json:"dry_run"`
	Locks  []LockRepair `json:"locks"`
	// Saved is the file of the removed entries, if there are any. See [Map.Restore].
	Saved string `json:"saved,omitempty"`
	// InUse says why it is not proven that nobody has the file open, if that mattered.
	InUse string `json:"in_use,omitempty"`
}

// Complete reports whether nothing was left.
func (r *RepairReport) Complete() bool {
	return !slices.ContainsFunc(r.Locks, func(l LockRepair) bool { return l.Left != "" })
}

// A LockRepair is the part of a repair that concerns one lock and what it guards.
type LockRepair struct {
	Segment int           `json:"segment"` // or Global
	State   rwulock.State `json:"word"`    // as it was found
	// Proof is why its holder counts as dead: "unused" if nobody had the file open, "tracked"
	// or "forced". It is empty if there is none, or the lock was not held.
	Proof   string  `json:"proof,omitempty"`
	Faults  []Fault `json:"faults,omitempty"` // found, and mended unless Left
	Removed int     `json:"removed"`          // entries, which may be second copies
	Lost    int     `json:"lost"`             // those of them whose key is now absent
	// Unchecked is as in [Verification]. After a dead writer one of these may be half written.
	Unchecked int64  `json:"unchecked"`
	Left      string `json:"left,omitempty"` // why the repair is not complete, if so
}

const (
	proofUnused  = "unused"
	proofTracked = "tracked"
	proofForced  = "forced"
)

// Repair takes over the locks that dead holders left on the map at path, mends what they
// guard, and releases them. Other segments stay in service, and whoever waits goes on.
//
// A holder is proven dead if it was tracked, or if no process, not even this one, has the
// file open or mapped for writing. Any other is left unless o.Force is set.
//
// A segment loses at most the entry that was being written, which is saved to a file first.
// Without a checksum to tell, a half-written value stays. Damage that no kill explains is
// left as it is, and so is its lock. If Repair is killed, it can be run again.
//
// What could not be done is in the report, which comes even with an error.
func Repair(ctx context.Context, path string, o RepairOptions) (report *RepairReport, err error) {
	r := newRepairer(o)
	view, err := OpenReadOnly(ctx, path)
	if err != nil {
		return r.report, err
	}
	defer func() { err = errors.Join(err, view.Close()) }()
	locks, err := r.choose(view)
	if err != nil {
		return r.report, err
	}
	if r.m = view; !o.DryRun {
		release, busy := excludeRepairs(view.file.OS())
		if busy != nil {
			return r.report, busy
		}
		defer func() { err = errors.Join(err, release()) }()
		// Chronicle's recovery would reset the words, and living holds then pass for those sighted.
		if _, err := awaitLayout(ctx, view.file, true); err != nil {
			return r.report, err
		}
	}
	stuck, err := r.sight(locks)
	if err != nil {
		return r.report, err
	}
	if o.DryRun {
		if r.table, err = viewSideTable(path); r.table != nil {
			defer func() { err = errors.Join(err, r.table.Close()) }()
		}
	} else if r.m, err = reopen(ctx, path, view); err == nil {
		r.table = r.m.Table()
		defer func() { err = errors.Join(err, r.closeSaveFile(), r.m.Close()) }()
	}
	if err != nil {
		return r.report, err
	}
	return r.report, r.run(ctx, locks, stuck)
}

// viewSideTable returns nil if there is none.
func viewSideTable(path string) (*locktable.Table, error) {
	side, err := locktable.SidePath(path)
	if err != nil {
		return nil, err
	}
	table, err := locktable.OpenReadOnly(side)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w: %w", ErrSideTable, err)
	}
	return table, nil
}

type repairer struct {
	RepairOptions
	m      *Map
	table  *locktable.Table // its side table, if it has one
	unused error            // nil if nobody had the file open when the locks were first sighted
	saved  *os.File         // of removed entries, once it is needed
	report *RepairReport
}

func newRepairer(o RepairOptions) *repairer {
	o.Observation = cmp.Or(o.Observation, time.Second)
	return &repairer{RepairOptions: o, unused: mapped.ErrInUse, report: &RepairReport{DryRun: o.DryRun, Locks: []LockRepair{}}}
}

// choose checks the options, and returns the locks to look at.
func (r *repairer) choose(m *Map) (locks []int, err error) {
	if r.Observation < 0 {
		return nil, fmt.Errorf("repair: Observation of %v: %w", r.Observation, rwulock.ErrOutOfRange)
	}
	locks = slices.AppendSeq(slices.Clone(r.Segments), maps.Keys(r.Shown))
	for _, index := range locks {
		if err := m.checkIndex(index); err != nil && index != Global {
			return nil, err
		}
	}
	if len(locks) == 0 {
		for index := Global; index < m.header.Segments; index++ {
			locks = append(locks, index)
		}
	}
	slices.Sort(locks)
	return slices.Compact(locks), m.data.CheckWritable()
}

// sight takes the first look, under a lease if there is one to be had. What is on a word
// then is the dead's, and stays there whoever comes later.
func (r *repairer) sight(locks []int) (map[int]*sighting, error) {
	var lease *mapped.Lease
	lease, r.unused = r.m.file.Lease()
	seen := map[int]*sighting{}
	for _, index := range locks {
		if s := sight(r.m.stateOf(index)); s.stuck() {
			want, given := r.Shown[index]
			s.shown = !given || want == s.first
			seen[index] = &s
		}
	}
	if r.unused != nil {
		return seen, nil //nolint:nilerr // the repair goes on without that proof
	}
	if !lease.Held() {
		r.unused = mapped.ErrInUse
	}
	return seen, lease.Release()
}

// run frees one lock at a time, and then looks at the others again: their holders may be
// alive, and waiting for that one. Locks are taken in ascending order, the global one last.
func (r *repairer) run(ctx context.Context, locks []int, stuck map[int]*sighting) error {
	if err := r.reclaim(ctx, locks); err != nil {
		return err
	}
	for _, l := range r.report.Locks {
		if s := sight(r.m.stateOf(l.Segment)); l.Left == "" && !r.DryRun && r.Shown == nil && r.unused != nil {
			s.shown, stuck[l.Segment] = true, &s // in case a reader or waiter has died too
		} else {
			delete(stuck, l.Segment)
		}
	}
	for wait := r.Observation; len(stuck) > 0; {
		if r.unused != nil {
			if err := r.m.observe(ctx, stuck, r.Shown, wait); err != nil {
				return err
			}
		}
		if len(stuck) == 0 {
			break
		}
		index := slices.Max(slices.Collect(maps.Keys(stuck)))
		if stuck[Global] != nil {
			index = Global
		}
		l := LockRepair{Segment: index, State: stuck[index].first}
		err := r.free(ctx, &l, stuck[index])
		if r.record(l, err); err != nil {
			return err
		}
		delete(stuck, index)
		if wait = 0; l.Proof != "" && !r.DryRun {
			wait = r.settling()
		}
	}
	if r.All {
		if err := r.mendFree(ctx, locks); err != nil {
			return err
		}
	}
	return r.adoptOrphans(ctx)
}

// reclaim repairs after the tracked writers that are proven dead, which needs no observation.
func (r *repairer) reclaim(ctx context.Context, locks []int) error {
	if r.table != nil && !r.DryRun {
		if err := r.table.Recover(ctx); err != nil {
			return err
		}
	}
	for _, index := range locks {
		s := sight(r.m.stateOf(index))
		if want, given := r.Shown[index]; s.hold == 0 || given && want != s.first || !r.orphaned(index) {
			continue
		}
		l := LockRepair{Segment: index, State: s.first, Proof: proofTracked}
		err := r.inherit(ctx, &l, &s)
		if err == nil && (l.Left == changed || l.Left == livingHolder) {
			continue // another process's repair was quicker
		}
		if r.record(l, err); err != nil {
			return err
		}
	}
	return nil
}

// settling is how long the living get to go on, once what held them up is gone.
func (r *repairer) settling() time.Duration { return r.Observation / 4 }

func (r *repairer) record(l LockRepair, err error) {
	if err != nil && l.Left == "" {
		l.Left = err.Error()
	}
	r.report.Locks = append(r.report.Locks, l)
}

// free takes off a word what the dead left, and mends what their hold guarded.
func (r *repairer) free(ctx context.Context, l *LockRepair, s *sighting) error {
	living, err := r.living(l.Segment)
	switch {
	case err != nil:
		return err
	case living&word.Holds != 0 && living&word.Holds == uint64(s.hold)+uint64(s.readers):
		l.Left = livingHolder
		return nil
	case !s.shown:
		l.Left = fmt.Sprintf("the word is %#x, not %#x", uint64(s.last), uint64(r.Shown[l.Segment]))
		return nil
	case r.unused == nil:
		l.Proof = proofUnused
	case s.hold != 0 && r.orphaned(l.Segment): // it has died since
		l.Proof = proofTracked
		return r.inherit(ctx, l, s)
	case r.Force:
		l.Proof = proofForced
	default:
		l.Left, r.report.InUse = "its holder is not proven dead", r.unused.Error()
		return nil
	}
	if r.DryRun {
		if s.hold == 0 {
			return nil
		}
		return r.inherit(ctx, l, s)
	}
	if !s.last.Valid() { // no holder can release it
		if !r.m.wordOf(l.Segment).CompareAndSwap(uint64(s.last), word.Write) {
			l.Left = changed
			return nil
		}
		*s = sight(rwulock.State(word.Write))
	}
	if s.steadyReaders && s.readers > 0 {
		if err := r.drop(ctx, l, word.Readers, uint64(s.readers)); err != nil || l.Left != "" {
			return err
		}
		// The holder of the update lock may have been waiting for just these.
		s.readers = 0
		if still, err := r.settle(ctx, l.Segment); err != nil {
			return err
		} else if s.hold &= still.hold; still.last == 0 {
			return nil
		}
	}
	if s.hold != 0 {
		if err := r.inherit(ctx, l, s); err != nil || l.Left != "" {
			return err
		}
	}
	return r.dropWaits(ctx, l, s.waiters)
}

// settle returns what stays on a word once the living have had time to go on.
func (r *repairer) settle(ctx context.Context, index int) (sighting, error) {
	s := sight(r.m.stateOf(index))
	if r.unused == nil {
		return s, nil
	}
	err := r.m.observe(ctx, map[int]*sighting{index: &s}, nil, r.settling())
	return s, err
}

// dropWaits comes last, because a living waiter cannot be told from a dead one until the lock is free.
func (r *repairer) dropWaits(ctx context.Context, l *LockRepair, seen int) error {
	if seen == 0 {
		return nil
	}
	if r.unused == nil {
		return r.drop(ctx, l, word.Waiters, uint64(seen)*word.Waiter)
	}
	// The first look may be of living waiters at work, and the second of what they leave.
	for range 4 {
		switch s, err := r.settle(ctx, l.Segment); {
		case err != nil || s.waiters == 0:
			return err
		case s.steady && uint64(s.last)&word.Holds == 0 && s.waiters <= seen:
			return r.drop(ctx, l, word.Waiters, uint64(s.last))
		}
		if err := pause(ctx, r.settling()); err != nil {
			return err
		}
	}
	l.Left = "waits are registered among which the dead cannot be told from the living"
	return nil
}
