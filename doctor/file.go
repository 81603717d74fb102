package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/locktable"
)

// A File is a Chronicle Map, with its side table if it has one, or a lock table.
// It is for one goroutine at a time. Between calls it holds no lock of any kind.
type File struct {
	path   string
	groups []locktable.Group

	m         *compat.Map      // nil unless it is a map
	table     *locktable.Table // nil for a map without a usable side table
	tablePath string
	ignored   error // why a map's side table is not usable

	words *mapped.File // the file in which the lock words lie
}

// Open opens a map, a lock table, or another file that has a side table, read-only.
// It waits for a map that is not ready as [compat.Open] does. For a file that is
// none of these the error matches both [compat.ErrNotMap] and [locktable.ErrNotTable].
func Open(ctx context.Context, path string) (*File, error) {
	f := &File{path: path}
	if err := f.open(ctx); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

func (f *File) open(ctx context.Context) (err error) {
	m, notMap := compat.OpenReadOnly(ctx, f.path)
	if notMap != nil && !errors.Is(notMap, compat.ErrNotMap) {
		return notMap
	}
	if f.tablePath, err = locktable.SidePath(f.path); m != nil {
		f.m = m
	}
	if err != nil {
		return err
	}
	words := f.path
	if m != nil {
		f.reopenSideTable()
	} else if words, err = f.openTable(); errors.Is(err, locktable.ErrNotTable) {
		return fmt.Errorf("%w, and it is %w", notMap, locktable.ErrNotTable)
	} else if err != nil {
		return err
	}
	if f.readGroups(); m == nil && words != f.tablePath && isMapSideTable(f.groups) {
		if err := stillAMap(ctx, words); err != nil {
			return err
		}
	}
	if f.words, err = mapped.Open(words, mapped.Options{ReadOnly: true}); err != nil {
		return err
	}
	_, err = f.words.Map(0, 1) // by which to recognize the mappings of others
	return err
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
	if f.m != nil {
		f.groups = []locktable.Group{
			{Name: GlobalGroup, Locks: 1, Outsiders: true},
			{Name: compat.SegmentGroup, Locks: f.m.Header().Segments, Outsiders: true},
		}
	}
	if f.table == nil {
		return
	}
	for _, g := range f.table.Config().Groups {
		if f.m == nil || g.Name != GlobalGroup && g.Name != compat.SegmentGroup {
			f.groups = append(f.groups, g)
		}
	}
}

// guardsMap reports whether f is a map, by its own path or by that of its side table.
func (f *File) guardsMap() bool { return f.m != nil || isMapSideTable(f.groups) }

// stillAMap keeps a ruined map from passing for some other file with a side table.
func stillAMap(ctx context.Context, path string) error {
	m, err := compat.OpenReadOnly(ctx, path)
	if errors.Is(err, compat.ErrNotMap) {
		return fmt.Errorf("%w, or was replaced: it has a map's side table, but: %w", compat.ErrDamaged, err)
	} else if err != nil {
		return err
	}
	return m.Close()
}

// openTable returns the path of the file that has the table's words.
func (f *File) openTable() (words string, err error) {
	if _, err := os.Stat(f.tablePath); err != nil {
		f.tablePath = f.path
	}
	if f.table, err = locktable.OpenReadOnly(f.tablePath); err != nil {
		return "", err
	}
	if (*engine.Table)(f.table).Beside() {
		return strings.TrimSuffix(f.tablePath, filepath.Ext(f.tablePath)), nil
	}
	return f.tablePath, nil
}

// reopenSideTable opens a map's side table afresh, since one can appear or be made anew at
// any time. A bad one must not stand in the way of looking at the map.
func (f *File) reopenSideTable() {
	if f.m == nil {
		return
	}
	if f.table != nil {
		_ = f.table.Close() // it is read-only, so nothing can be lost
	}
	f.table, f.ignored = nil, nil
	t, err := locktable.OpenReadOnly(f.tablePath)
	if err != nil {
		if !errors.Is(err, fs.ErrNotExist) {
			f.ignored = err
		}
		return
	}
	if g := t.Config().Groups; !isMapSideTable(g) || g[0].Locks != f.m.Header().Segments {
		f.ignored = errors.Join(fmt.Errorf("%s belongs to another file", f.tablePath), t.Close())
		return
	}
	f.table = t
}

// Close closes the file. Closing again does nothing.
func (f *File) Close() (err error) {
	if f.m != nil {
		err = f.m.Close()
	}
	if f.table != nil {
		err = errors.Join(err, f.table.Close())
	}
	if f.words != nil {
		err = errors.Join(err, f.words.Close())
	}
	return err
}

// Header describes a map. For a lock table ok is false.
func (f *File) Header() (h compat.Header, ok bool) {
	if f.m == nil {
		return h, false
	}
	return f.m.Header(), true
}

// openMap opens the map again, for locking, with one of compat's functions.
func (f *File) openMap(ctx context.Context, open func(context.Context, string) (*compat.Map, error)) (*compat.Map, error) {
	if err := f.check(); err != nil {
		return nil, err
	}
	return open(ctx, f.path)
}

// untracked reports whether f is a map with no side table at all, not even a bad one.
func (f *File) untracked() bool { return f.table == nil && f.ignored == nil }

// offset returns where in f.words a lock lies.
func (f *File) offset(l LockID) (int64, error) {
	switch {
	case f.m != nil && l == globalLock:
		return f.m.GlobalOffset(), nil
	case !f.isSegment(l):
		return f.table.Offset(l.Group, l.Index)
	}
	segment, err := f.m.Segment(l.Index)
	if err != nil {
		return 0, err
	}
	return segment.Offset(), nil
}

// openWords opens the file of the words for writing.
func (f *File) openWords() (*mapped.File, error) {
	file, err := mapped.Open(f.words.OS().Name(), mapped.Options{})
	if err != nil {
		return nil, err
	}
	if err := f.check(); err != nil { // or it has opened another
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// locate maps the words of some locks, in a file from openWords, until that is closed.
func (f *File) locate(file *mapped.File, locks []Status) (words []*word.Word, err error) {
	words, offsets := make([]*word.Word, len(locks)), make([]int64, len(locks))
	for i, s := range locks {
		if offsets[i], err = f.offset(s.LockID); err != nil {
			return nil, err
		}
	}
	mem, err := file.Map(0, slices.Max(offsets)+8)
	for i := 0; i < len(words) && err == nil; i++ {
		words[i], err = word.At(mem, offsets[i])
	}
	return words, err
}

// check fails if f is closed, or its path now names another file. It follows a file
// that an overlay has copied up, perhaps for f itself.
func (f *File) check() error {
	var err error
	if f.m != nil {
		err = f.m.Check()
	} else {
		err = f.table.Check()
	}
	if !errors.Is(err, mapped.ErrCopiedUp) {
		return err
	}
	now, cancel := context.WithTimeout(context.Background(), 0)
	defer cancel()
	live, err := Open(now, f.path)
	if err != nil {
		return err
	}
	err = f.Close()
	*f = *live
	return err
}

// writable calls fn with the table open for locking, which makes it undo what the
// dead have left. For a map that is its side table, created if need be.
func (f *File) writable(ctx context.Context, fn func(t *locktable.Table) error) (err error) {
	if f.m != nil {
		m, err := f.openMap(ctx, compat.OpenTracked)
		if err != nil {
			return err
		}
		defer f.reopenSideTable()
		return closing(m.Close, func() error { return fn(m.Table()) })
	}
	if err := f.check(); err != nil {
		return err
	}
	t, err := locktable.Open(ctx, f.tablePath)
	if err != nil {
		return err
	}
	return closing(t.Close, func() error { return fn(t) })
}

// takeTurn keeps a map's repair away while holds are cleared. One that had sighted a dead
// hold would take the next, living one for it.
func (f *File) takeTurn() error {
	if !f.guardsMap() {
		return nil
	}
	ok, err := f.words.LockRepairs(mapped.Shared)
	if !ok && err == nil {
		return compat.ErrRepairing
	}
	return err
}

func (f *File) endTurn() {
	if f.guardsMap() {
		_, _ = f.words.LockRepairs(mapped.Unlocked) // it fails only on a file that is closed
	}
}

// closing calls fn and then, even if that panics, done.
func closing(done, fn func() error) (err error) {
	defer func() { err = errors.Join(err, done()) }()
	return fn()
}
