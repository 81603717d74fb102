package compat

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

// ErrRepairing means that another repair of the same file is running.
var ErrRepairing = rescue.ErrRepairing

// RepairOptions adjusts [Repair]. The zero value is the default.
type RepairOptions struct {
	// Force is the caller's word that whoever has a lock throughout the observation is
	// dead. If that is a living JVM, its segment can be ruined. Living holders that keep
	// records are safe, and so are those who keep changing entries.
	//
	// If several locks have such holds while a JVM or other untracked process can be seen to
	// use the file, some holders may be alive and waiting for the others. Then Force frees
	// nothing, with [LeftBlocked], unless Locks or EveryLock chooses.
	Force bool
	// Locks, unless it is nil, limits the repair to some segments, which may include
	// [GlobalSegment]. Each is repaired only if its word still is as given; zero stands for any.
	Locks map[int]rwulock.State
	// Observation is how long a lock must stay held to count as stuck, zero for 1 s.
	Observation time.Duration
	// All also mends the segments that nobody holds, as after a power failure, or after a
	// dead writer's lock was merely cleared.
	All bool
	// DropDamaged lets a segment lose more entries than a killed writer explains, which is
	// one, and 64 more whose checksums alone are wrong.
	DropDamaged bool
	// SaveDir is where the file of removed entries is made, "" for beside the map.
	SaveDir string
	// DryRun changes nothing, and reports the plan.
	DryRun bool
	// EveryLock chooses all stuck locks for Force.
	EveryLock bool
	// KeepDoubtful keeps an entry whose checksum alone is wrong, and renews that. Java writes
	// a checksum only when its context closes, so such a value is often whole. But it may be
	// half written, and nothing will show that afterwards.
	KeepDoubtful bool
}

// Repair takes over the locks that dead holders left on the map at path, mends what they
// guard, and releases them. Other segments stay in service, and whoever waits goes on.
// A holder that no [Proof] shows to be dead is left, unless o.Force is set.
//
// A segment loses at most the entries that were being written, which are saved to a file first.
// Without a checksum to tell, a half-written value stays. Damage that no kill explains is
// left as it is, and so is its lock. If Repair is killed, it can be run again.
//
// After the global lock every segment is mended, whatever o.Locks says: a JVM's put that
// gives up on that lock leaves its entry in free chunks, where an insert can overwrite it.
//
// What could not be done is in the report, which comes even with an error.
func Repair(ctx context.Context, path string, o RepairOptions) (report *RepairReport, err error) {
	report = &RepairReport{DryRun: o.DryRun, Locks: []LockRepair{}}
	if o.Observation < 0 {
		return report, fmt.Errorf("repair: Observation of %v: %w", o.Observation, rwulock.ErrOutOfRange)
	}
	view, site, err := openSite(ctx, path, !o.DryRun)
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, site.Close()) }()
	how := rescue.Options{
		DryRun: o.DryRun, Observation: cmp.Or(o.Observation, time.Second), Force: o.Force, Every: o.EveryLock, OnlyMap: true,
		MendMap: true, All: o.All, DropDamaged: o.DropDamaged, KeepDoubtful: o.KeepDoubtful, SaveDir: o.SaveDir,
	}
	if o.Locks != nil {
		how.Locks = map[rescue.ID]uint64{}
	}
	for index, shown := range o.Locks {
		if err := view.checkIndex(index); err != nil && index != GlobalSegment {
			return report, err
		}
		how.Locks[rescue.SegmentID(index)] = uint64(shown)
	}
	if err := view.data.CheckWritable(); err != nil {
		return report, err
	}
	result, err := site.Repair(ctx, how)
	return reportOf(site, result, o.DryRun), err
}

// openSite opens a map read-only. Closing the site closes it.
func openSite(ctx context.Context, path string, toRepair bool) (*Map, *rescue.Site, error) {
	if toRepair {
		if err := rescue.CheckWritable(path); err != nil {
			return nil, nil, err
		}
	}
	view, err := OpenReadOnly(ctx, path)
	if err != nil {
		return nil, nil, err
	}
	side, err := locktable.SidePath(path)
	if err != nil {
		return nil, nil, errors.Join(err, view.Close())
	}
	return view, rescue.OfMap(&view.data, side), nil
}
