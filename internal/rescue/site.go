package rescue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/ledger"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/word"
)

// The groups of locks that are no table's own.
const (
	GlobalGroup  = "global"
	SegmentGroup = "segments"
	WordGroup    = "word"
)

// ErrSideTable is exported by package compat.
var ErrSideTable = errors.New("the map's side table cannot be used")

// An ID is a lock of a group or, with the index -1, a lock by name.
type ID struct {
	Group string
	Index int
}

// Compare puts a map's global lock before its segments.
func (id ID) Compare(other ID) int {
	return cmp.Or(cmp.Compare(id.Group, other.Group), cmp.Compare(id.Index, other.Index))
}

// SegmentID returns the ID of a segment, or for -1 of the global lock.
func SegmentID(segment int) ID {
	if segment < 0 {
		return ID{Group: GlobalGroup}
	}
	return ID{SegmentGroup, segment}
}

// MapGroups returns the groups of a map's side table.
func MapGroups(l *chronicle.Layout) []engine.Spec {
	return []engine.Spec{
		{Name: SegmentGroup, Locks: l.Segments, Outsiders: true, Offset: l.SegmentsAt, Stride: l.SegmentStride},
		{Name: GlobalGroup, Locks: 1, Outsiders: true, Offset: l.GlobalAt},
	}
}

// A Site is a file with locks, open read-only. It is for one goroutine at a time.
type Site struct {
	Words     *mapped.File    // in which the lock words lie
	Map       *chronicle.File // nil unless that is a map
	Table     *engine.Table   // nil if there is none to be used
	TablePath string
	Ignored   error // why a map's side table is not usable

	plain    *word.Word // the one word of a file of any other kind
	offset   int64
	ledgers  *ledger.Folder
	watching bool // it keeps Chronicle's recovery out between repairs too
}

// OfMap returns the site of a map that is open read-only, whose file it takes over.
func OfMap(m *chronicle.File, sidePath string) *Site {
	s := &Site{Words: m.Disk(), Map: m, TablePath: sidePath}
	s.ledgers = ledger.NewFolder(strings.TrimSuffix(sidePath, engine.SideSuffix), m.Segments+1)
	s.Refresh()
	return s
}

// OfTable opens a lock table, or the side table of a file that is no map.
func OfTable(path string) (_ *Site, err error) {
	s, words := &Site{TablePath: path}, path
	if s.Table, err = viewTable(path); err != nil {
		return nil, err
	}
	if s.Table.Beside() {
		words = strings.TrimSuffix(path, engine.SideSuffix)
	}
	if s.Words, err = mapped.Open(words, mapped.Options{ReadOnly: true}); err == nil {
		_, err = s.Words.Map(0, 1) // by which to recognize the mappings of others
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// OfWord opens the word at an offset of any file.
func OfWord(path string, offset int64) (_ *Site, err error) {
	s := &Site{offset: offset}
	if s.Words, err = mapped.Open(path, mapped.Options{ReadOnly: true}); err != nil {
		return nil, err
	}
	if s.plain, err = mapWord(s.Words, offset); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func mapWord(f *mapped.File, offset int64) (*word.Word, error) {
	mem, err := f.Map(offset, 8)
	if err != nil {
		return nil, err
	}
	return word.At(mem, 0)
}

func viewTable(path string) (*engine.Table, error) {
	return engine.Open(context.Background(), path, engine.Options{ReadOnly: true, Transient: true})
}

// Refresh opens a map's side table afresh, since one can appear or be made anew at any time.
// A bad one must not stand in the way of looking at the map.
func (s *Site) Refresh() {
	if s.Map == nil {
		return
	}
	if s.Table != nil {
		_ = s.Table.Close() // it is read-only, so nothing can be lost
	}
	s.Table, s.Ignored = nil, nil
	switch t, err := viewTable(s.TablePath); {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		s.Ignored = err
	case !slices.Contains(t.Groups(), MapGroups(&s.Map.Layout)[0]):
		s.Ignored = errors.Join(fmt.Errorf("%s belongs to another file", s.TablePath), t.Close())
	default:
		s.Table = t
	}
}

// HasTable reports whether there is one, be it a bad one.
func (s *Site) HasTable() bool {
	_, err := os.Lstat(s.TablePath)
	return !errors.Is(err, fs.ErrNotExist)
}

// Check fails if the site is closed, or its path now names another file.
func (s *Site) Check() error {
	if s.Map == nil && s.Table != nil {
		return s.Table.Check()
	}
	return s.Words.Check()
}

// Close closes the files. Closing again does nothing.
func (s *Site) Close() (err error) {
	if s.ledgers != nil {
		err = s.ledgers.Close()
	}
	if s.Table != nil {
		err = errors.Join(err, s.Table.Close())
	}
	if s.Words != nil {
		err = errors.Join(err, s.Words.Discard())
	}
	return err
}

// Groups returns the groups as they are now, since other processes can add to them.
func (s *Site) Groups() (groups []engine.Spec) {
	switch {
	case s.plain != nil:
		return []engine.Spec{{Name: WordGroup, Locks: 1, Outsiders: true, Offset: s.offset}}
	case s.Map != nil:
		groups = MapGroups(&s.Map.Layout)
		slices.Reverse(groups)
	}
	if s.Table != nil {
		for _, g := range s.Table.Groups() {
			if s.Map == nil || g.Name != GlobalGroup && g.Name != SegmentGroup {
				groups = append(groups, g)
			}
		}
	}
	return groups
}

// Segment returns the segment that a lock of a map guards, or -1 for the global lock.
func (s *Site) Segment(id ID) (segment int, ok bool) {
	if id == SegmentID(-1) {
		return -1, s.Map != nil
	}
	return id.Index, s.Map != nil && id.Group == SegmentGroup && id.Index >= 0
}

// Mendable reports whether a lock guards part of a map that can be mended.
func (s *Site) Mendable(id ID) bool {
	_, ok := s.Segment(id)
	return ok && s.Map.CheckWritable() == nil
}

func (s *Site) mapWord(segment int) uint64 { return word.In(s.Map.Mem, s.Map.LockAt(segment)).Load() }

// listLedgers finds none beside anything but a map.
func (s *Site) listLedgers() ([]ledger.Ledger, error) {
	if s.ledgers == nil {
		return nil, nil
	}
	return s.ledgers.List()
}

// CheckWritable comes before a site is opened for a repair. On an overlay it also has the file
// copied up, without which the site would show one that no writer changes.
func CheckWritable(path string) error {
	f, err := mapped.Open(path, mapped.Options{})
	if err != nil {
		return err
	}
	return f.Close()
}
