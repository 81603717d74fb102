package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/locktable"
)

// A File is a Chronicle Map, with its side table if it has one, a lock table, or one word of
// any file. It is for one goroutine at a time. Between calls it holds no lock of any kind.
type File struct {
	box
	path   string
	site   *rescue.Site
	m      *compat.Map // nil unless the path is that of a map
	groups []locktable.Group
	reopen func(context.Context) (*File, error)
}

// A box gives this module's other packages the bytes of a map.
type box = chronicle.Box

// Open opens a map, a lock table, or another file that has a side table, read-only.
// It waits for a map that is not ready as [compat.Open] does. For a file that is
// none of these the error matches both [compat.ErrNotMap] and [locktable.ErrNotTable].
func Open(ctx context.Context, path string) (*File, error) {
	f := &File{path: path, reopen: func(ctx context.Context) (*File, error) { return Open(ctx, path) }}
	if err := f.open(ctx); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// OpenWord opens the plain lock at an offset of any file, such as one that is shared with a
// JVM. It is the only lock of the group [WordGroup]. Nothing but the word is known of it, so
// use [Open] for a file that has a side table.
func OpenWord(path string, offset int64) (*File, error) {
	site, err := rescue.OfWord(path, offset)
	if err != nil {
		return nil, err
	}
	f := &File{path: path, site: site, reopen: func(context.Context) (*File, error) { return OpenWord(path, offset) }}
	f.readGroups()
	return f, nil
}

func (f *File) open(ctx context.Context) (err error) {
	notMap := f.openMap(ctx, f.path)
	if !errors.Is(notMap, compat.ErrNotMap) {
		return notMap
	}
	table, err := locktable.SidePath(f.path)
	if err != nil {
		return err
	}
	if _, err := os.Stat(table); err != nil {
		table = f.path
	}
	if f.site, err = rescue.OfTable(table); errors.Is(err, locktable.ErrNotTable) {
		return fmt.Errorf("%w, and it is %w", notMap, locktable.ErrNotTable)
	} else if err != nil {
		return err
	}
	if f.readGroups(); !f.site.Table.Beside() || !isMapSideTable(f.groups) {
		return nil
	}
	// By its side table's name a map is shown as a table, but it is judged as the map.
	err = cmp.Or(f.site.Close(), f.openMap(ctx, f.site.Words.OS().Name()))
	if f.m = nil; errors.Is(err, compat.ErrNotMap) {
		return fmt.Errorf("%w, or was replaced: it has a map's side table, but: %w", compat.ErrDamaged, err)
	} else if err != nil {
		return err
	}
	f.readGroups()
	return f.site.Ignored
}

func (f *File) openMap(ctx context.Context, path string) error {
	m, err := compat.OpenReadOnly(ctx, path)
	if err != nil {
		return err
	}
	side, err := locktable.SidePath(path)
	if err != nil {
		return errors.Join(err, m.Close())
	}
	data := chronicle.Unbox(m)
	f.m, f.box, f.site = m, chronicle.NewBox(data), rescue.OfMap(data, side)
	f.readGroups()
	return nil
}

// isMapSideTable reports whether a side table is one that compat.OpenTracked has made.
func isMapSideTable(groups []locktable.Group) bool {
	const leastStride = 32 // the size of a segment's header
	if len(groups) == 0 || len(groups) > 1 && !slices.ContainsFunc(groups, func(g locktable.Group) bool { return g.Name == GlobalGroup }) {
		return false
	}
	g := groups[0]
	return g.Name == compat.SegmentGroup && g.Outsiders && g.Offset > 0 && g.Stride >= leastStride
}

// readGroups brings f.groups up to date, since other processes can add to them.
func (f *File) readGroups() {
	f.groups = nil
	for _, g := range f.site.Groups() {
		group := locktable.Group{Name: g.Name, Locks: g.Locks, Outsiders: g.Outsiders, Offset: g.Offset, Stride: g.Stride}
		if g.Fair {
			group.Order = locktable.Fair
		}
		f.groups = append(f.groups, group)
	}
}

// guardsMap reports whether f is a map, by its own path or by that of its side table.
func (f *File) guardsMap() bool { return f.site.Map != nil }

// Close closes the file. Closing again does nothing.
func (f *File) Close() error {
	if f.site == nil {
		return nil
	}
	return f.site.Close()
}

// Header describes a map. For any other file ok is false.
func (f *File) Header() (h compat.Header, ok bool) {
	if f.m == nil {
		return h, false
	}
	return f.m.Header(), true
}

// check fails if f is closed, or its path now names another file. It follows a file
// that an overlay has copied up, perhaps for f itself.
func (f *File) check() error {
	err := f.site.Check()
	if !errors.Is(err, mapped.ErrCopiedUp) {
		return err
	}
	now, cancel := context.WithTimeout(context.Background(), 0)
	defer cancel()
	live, err := f.reopen(now)
	if err != nil {
		return err
	}
	err = f.Close()
	*f = *live
	return err
}

// refresh begins each call that takes samples.
func (f *File) refresh() error {
	if err := f.check(); err != nil {
		return err
	}
	f.site.Refresh()
	f.readGroups()
	return nil
}
