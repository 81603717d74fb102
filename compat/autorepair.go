package compat

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/offheap"
)

// AutoRepairOptions adjusts [AutoRepair]. The zero value is the default.
type AutoRepairOptions struct {
	// SaveDir is as in [RepairOptions].
	SaveDir string
	// Report, if set, is told of each repair, complete or not.
	Report func(*RepairReport, error)
	// KeepDoubtful is as in [RepairOptions].
	KeepDoubtful bool
	// Watching, if set, is called each time that it has begun to watch a file.
	Watching func()
}

// AutoRepair does what [Repair] does, within about 100 ms, whenever a [Proof] shows that a
// holder is dead. It runs until ctx ends. Any number of processes may run it. It makes the
// map's side table, and keeps the records there trusted as a tracked process does.
//
// It stands in nobody's way. It has the file open for writing only while it repairs, and lets
// go of it for Chronicle's recovery. It waits for a file that is missing or not ready, and
// follows one that is replaced.
func AutoRepair(ctx context.Context, path string, o AutoRepairOptions) error {
	for {
		err := o.watch(ctx, path)
		if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, ErrNotReady) && !errors.Is(err, offheap.ErrReplaced) && !errors.Is(err, ErrRepairing) {
			return cmp.Or(ctx.Err(), err)
		}
		if err := rescue.Pause(ctx, 50*time.Millisecond); err != nil {
			return err
		}
	}
}

func (o AutoRepairOptions) watch(ctx context.Context, path string) (err error) {
	view, site, err := openSite(ctx, path, true)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, site.Close()) }()
	if err := view.data.CheckWritable(); err != nil {
		return err
	}
	how := rescue.Options{MendMap: true, OnlyMap: true, SaveDir: o.SaveDir, KeepDoubtful: o.KeepDoubtful}
	return site.Watch(ctx, how, func() {
		if o.Watching != nil {
			o.Watching()
		}
	}, func(result *rescue.Result, err error) {
		if o.Report != nil {
			o.Report(reportOf(site, result, false), err)
		}
	})
}

// AutoRepair is the function [AutoRepair] for a map from [OpenTracked]. It also ends when m
// is closed, so give it a goroutine. While m is open, [ProofOffline] cannot be had. The logger of
// [Map.Table] hears of each repair.
func (m *Map) AutoRepair(ctx context.Context, o AutoRepairOptions) error {
	if m.tracker == nil {
		return fmt.Errorf("%w: only a map from OpenTracked can repair itself", errors.ErrUnsupported)
	}
	open, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		for rescue.Pause(open, 20*time.Millisecond) == nil {
			if err := (*engine.Table)(m.Table()).Refusal(); err != nil {
				cancel(err)
			}
		}
	}()
	report := o.Report
	o.Report = func(r *RepairReport, err error) {
		if m.logRepair(r, err); report != nil {
			report(r, err)
		}
	}
	err := AutoRepair(open, m.file.Path(), o)
	if ctx.Err() == nil && open.Err() != nil {
		return context.Cause(open)
	}
	return err
}

func (m *Map) logRepair(r *RepairReport, err error) {
	logger := (*engine.Table)(m.Table()).Logger()
	if logger == nil {
		return
	}
	for _, l := range r.Locks {
		id := rescue.SegmentID(l.Segment)
		if lock := fmt.Sprintf("%s[%d]", id.Group, id.Index); l.Left == "" {
			logger.Info("repaired", "lock", lock, "proof", l.Proof, "lost", l.Lost)
		} else {
			logger.Error("repair failed", "lock", lock, "error", l.Why)
		}
	}
	if err != nil {
		logger.Error("repair failed", "error", err)
	}
}
