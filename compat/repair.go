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

// ErrRepairing means that another repair of the same file is running.
var ErrRepairing = errors.New("another repair of the file is running")

// RepairOptions adjusts [Repair]. The zero value is the default.
type RepairOptions struct {
	// Force is the caller's word that whoever has a lock throughout the observation is
	// dead. If that is a living JVM, its segment can be ruined. Living tracked holders are
	// safe, and so are those who change entries meanwhile, or may be waiting for a stuck lock:
	// nothing is forced while a higher segment or the global lock stays stuck.
	Force bool
	// Locks, unless it is nil, limits the repair to some segments, which may include
	// [GlobalSegment]. Each is repaired only if its word still is as given; zero stands for any.
	Locks map[int]rwulock.State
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
// After the global lock every segment is mended, whatever o.Locks says: a JVM's put that
// gives up on that lock leaves its entry in free chunks, where an insert can overwrite it.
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
		if err := view.takeTurn(ctx, mapped.Exclusive, r.Observation); err != nil {
			return r.report, err
		}
		defer func() { err = errors.Join(err, view.endTurn()) }()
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
	// blocker names a stuck lock for which the holders of all remaining segments may be waiting.
	blocker string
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
	locks = slices.Sorted(maps.Keys(r.Locks))
	for _, index := range locks {
		if err := m.checkIndex(index); err != nil && index != GlobalSegment {
			return nil, err
		}
	}
	if r.Locks == nil {
		locks = m.allLocks()
	}
	return locks, m.data.CheckWritable()
}

// takeTurn keeps other repairs off the file, for one that trusts what it has seen of a word.
// Those that go by the side table's proof can share a turn.
func (m *Map) takeTurn(ctx context.Context, kind mapped.Kind, patience time.Duration) error {
	for deadline := time.Now().Add(patience); ; {
		if ok, err := m.file.LockRepairs(kind); ok || err != nil {
			return err
		}
		if time.Now().After(deadline) {
			return ErrRepairing
		}
		if err := pause(ctx, time.Millisecond); err != nil {
			return err
		}
	}
}

func (m *Map) endTurn() error {
	_, err := m.file.LockRepairs(mapped.Unlocked)
	return err
}

// sight takes the first look, under a lease if there is one to be had. What is on a word
// then is the dead's, and stays there whoever comes later.
func (r *repairer) sight(locks []int) (map[int]*sighting, error) {
	var lease *mapped.Lease
	lease, r.unused = r.m.file.Lease()
	seen := map[int]*sighting{}
	for _, index := range locks {
		if s := sight(r.m.stateOf(index)); s.stuck() {
			if want := r.Locks[index]; want != s.first {
				s.awaited = want
			}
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
	if err := r.reclaim(ctx, locks, stuck); err != nil {
		return err
	}
	for _, l := range r.report.Locks {
		if s := sight(r.m.stateOf(l.Segment)); l.Left == "" && !r.DryRun && r.Locks[l.Segment] == 0 && r.unused != nil {
			stuck[l.Segment] = &s // in case a reader or waiter has died too
		}
	}
	look := r.watch
	for wait := r.Observation; len(stuck) > 0; look = r.m.observe {
		if r.unused != nil {
			if err := look(ctx, stuck, wait); err != nil {
				return err
			}
		}
		if len(stuck) == 0 {
			break
		}
		index := slices.Max(slices.Collect(maps.Keys(stuck)))
		if stuck[GlobalSegment] != nil {
			index = GlobalSegment
		}
		l := LockRepair{Segment: index, State: stuck[index].first}
		err := r.free(ctx, &l, stuck[index])
		if stuck[index].last != 0 || l.Proof != "" || err != nil { // or its holder has let go
			r.record(l, err)
		}
		if err != nil {
			return err
		}
		delete(stuck, index)
		if wait = 0; l.Proof != "" && !r.DryRun {
			wait = r.settling()
		}
	}
	return r.finish(ctx, locks)
}

// finish mends the damage that lies under no stuck lock.
func (r *repairer) finish(ctx context.Context, locks []int) (err error) {
	switch {
	case slices.ContainsFunc(r.report.Locks, func(l LockRepair) bool { return l.Segment == GlobalSegment && l.Left == "" }):
		// Java frees an entry's chunks before it asks for a tier to move it to, and gives up after 2 s.
		err = r.mendFree(ctx, r.m.allLocks())
	case r.All:
		err = r.mendFree(ctx, locks)
	}
	if err != nil {
		return err
	}
	return r.adoptOrphans(ctx)
}

// reclaim repairs after the tracked writers that are proven dead, which needs no observation.
// What was sighted of their locks no longer holds, whoever has freed them.
func (r *repairer) reclaim(ctx context.Context, locks []int, stuck map[int]*sighting) error {
	if r.table != nil && !r.DryRun {
		if err := r.table.Recover(ctx); err != nil {
			return err
		}
	}
	for _, index := range locks {
		s := sight(r.m.stateOf(index))
		if want := r.Locks[index]; s.hold == 0 || want != 0 && want != s.first || !r.orphaned(index) {
			continue
		}
		delete(stuck, index)
		l := LockRepair{Segment: index, State: s.first, Proof: ProofTracked}
		err := r.inherit(ctx, &l, &s)
		if err == nil && (l.Left == LeftChanged || l.Left == LeftHeld) {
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
		l.leave(LeftFailed, err.Error())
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
		l.leaveToTheLiving()
		return nil
	case s.awaited != 0:
		l.leave(LeftChanged, fmt.Sprintf("the word is %#x, not %#x", uint64(s.last), uint64(s.awaited)))
		return nil
	case r.unused == nil:
		l.Proof = ProofOffline
	case s.hold != 0 && r.orphaned(l.Segment): // it has died since
		l.Proof = ProofTracked
		return r.inherit(ctx, l, s)
	case r.Force:
		if err := r.doubt(ctx, l, s); err != nil || l.Left != "" || s.last == 0 {
			return err
		}
		l.Proof = ProofForced
	default:
		l.leave(LeftUnproven, "its holder is not proven dead")
		r.report.InUse = r.unused.Error()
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
			l.leaveChanged()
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
		if l.Proof == ProofForced && r.written(l.Segment, s) {
			s.hold = 0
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
	err := r.m.observe(ctx, map[int]*sighting{index: &s}, r.settling())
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
	l.leave(LeftHeld, "waits are registered among which the dead cannot be told from the living")
	return nil
}
