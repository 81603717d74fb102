package compat

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/locktable"
)

// SegmentGroup is the first group of a tracked map's side table. Its lock i is
// segment i.
const SegmentGroup = "segments"

// OpenTracked is [Open] with crash tracking. Every segment lock that the Map takes,
// by any method, is recorded in a side table, at [locktable.SidePath], which is created
// if need be. Nothing of that is written to the map's own file.
//
// If the process dies while another has the map open in this way, that one undoes the
// read locks and waits that it provably had, while JVMs run on. Its update and write
// locks, and whatever is in doubt, are reported by [locktable.Table.Status] and left for
// [Repair] or [Map.AutoRepair]. Nothing is known of the holds of a JVM without the agent,
// nor of those taken through [Open].
//
// A tracked Map is used like any other, but can release only its own holds.
//
// It fails with [ErrSideTable] where only the table is at fault.
func OpenTracked(ctx context.Context, path string) (*Map, error) {
	m, err := open(ctx, path, mapped.Options{})
	if err != nil {
		return nil, err
	}
	side, err := locktable.SidePath(path)
	if err != nil {
		return nil, errors.Join(err, m.Close())
	}
	opened, err := engine.Open(ctx, side, engine.Options{Create: true, Beside: true, Foreign: m.file, Groups: rescue.MapGroups(&m.data.Layout)})
	if at := new(fs.PathError); errors.As(err, &at) && ctx.Err() == nil && at.Path == side {
		err = fmt.Errorf("%w: %w", ErrSideTable, err)
	}
	if err != nil {
		return nil, errors.Join(err, m.Close())
	}
	table := (*locktable.Table)(opened)
	if m.tracker, err = newTracker(table); err != nil {
		return nil, errors.Join(err, table.Close(), m.Close())
	}
	if err := m.Check(); err != nil { // or the table is that of another file
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

// Table returns the side table of a map from [OpenTracked], and otherwise nil. It
// is closed with the map. Its SetLogger method gives the map a logger.
func (m *Map) Table() *locktable.Table {
	if m.tracker == nil {
		return nil
	}
	return m.tracker.table
}
