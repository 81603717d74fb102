package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/locktable"
)

// GlobalGroup is the group of a map's global lock. Its segments are in
// [compat.SegmentGroup].
const GlobalGroup = "global"

// WordGroup is the group of the lock that [OpenWord] opens.
const WordGroup = "word"

// ErrSelection means that the locks asked for do not exist, or do not suit the call.
var ErrSelection = errors.New("wrong choice of locks")

// A LockID identifies one lock of a file: by its group and index or, if it is from
// [Named], by its name.
type LockID struct {
	Group string `json:"group"`
	Index int    `json:"index"`
}

// Named identifies a table's lock by name, as [locktable.Table.Lock] takes it. The
// result has the name as its Group, and the Index -1.
func Named(name string) LockID { return LockID{name, -1} }

// IsNamed reports whether l is a lock by name, and so belongs to no group.
func (l LockID) IsNamed() bool { return l.Index == -1 }

// DefaultName is the name of the lock that the zero [Selection] chooses in a table
// without groups.
const DefaultName = "default"

var globalLock = LockID{Group: GlobalGroup}

func (l LockID) compare(other LockID) int { return rescue.ID(l).Compare(rescue.ID(other)) }

// isWord reports whether f is from OpenWord.
func (f *File) isWord() bool { return f.site.TablePath == "" }

func (f *File) isSegment(l LockID) bool {
	return f.m != nil && l.Group == compat.SegmentGroup && !l.IsNamed()
}

// name is what people call l.
func (f *File) name(l LockID) string {
	switch {
	case l.IsNamed():
		return l.Group
	case l.Group == "": // listed only if it was overwritten
		return fmt.Sprint("spare lock ", l.Index)
	case f.isWord():
		return fmt.Sprint("the word at offset ", f.groups[0].Offset)
	case f.isSegment(l):
		return fmt.Sprint("segment ", l.Index)
	case f.m != nil && l == globalLock:
		return "global lock"
	}
	return fmt.Sprintf("%s[%d]", l.Group, l.Index)
}

// A Selection chooses locks. The zero Selection is all segments of a map, all locks of
// a table's groups or, in a table without groups, the lock called [DefaultName].
type Selection struct {
	// Name is one lock, as "accounts[7]", or a group: all of it, or the part that
	// Indexes and Keys choose. They need no Name in a map or a table of one group.
	//
	// In a table, any other Name is a lock by name. But where there are groups, one that
	// looks like a mistyped lock of a group, as "acounts[7]" or "accounts[x]", is refused.
	Name    string
	Indexes []int
	// Keys are a map's keys as Java stores them, or those of [locktable.Table.For].
	Keys [][]byte
	// ByName makes Name a lock by name, whatever it looks like.
	ByName bool
}

var indexedName = regexp.MustCompile(`(?s)^(.+)\[(\d{1,9})\]$`)

// meansGroup reports whether a Selection's Name is about a group, rightly spelled or not.
func (f *File) meansGroup(name string) bool {
	return f.guardsMap() || f.isWord() || slices.ContainsFunc(f.groups, func(g locktable.Group) bool {
		return name == g.Name || strings.HasPrefix(name, g.Name+"[")
	}) || len(f.groups) > 0 && indexedName.MatchString(name)
}

// Select returns the chosen locks, each once, or [ErrSelection].
func (f *File) Select(s Selection) ([]LockID, error) {
	f.readGroups()
	groups, narrowed := f.groups, len(s.Indexes)+len(s.Keys) > 0
	switch {
	case narrowed && s.ByName:
		return nil, fmt.Errorf("%w: a lock by name has no index or key", ErrSelection)
	case narrowed && len(groups) == 0:
		return nil, fmt.Errorf("%w: an index or key needs a group, and the table has only locks by name", ErrSelection)
	case s.ByName, !narrowed && s.Name != "" && !f.meansGroup(s.Name):
		if err := f.checkLocks([]LockID{Named(s.Name)}); err != nil {
			return nil, err
		}
		return []LockID{Named(s.Name)}, nil
	case len(groups) == 0:
		return []LockID{Named(DefaultName)}, nil
	case s.Name == "" && f.guardsMap():
		s.Name = compat.SegmentGroup
	}
	if s.Name != "" {
		g, err := f.group(s.Name)
		if parts := indexedName.FindStringSubmatch(s.Name); err != nil && parts != nil && !narrowed {
			index, _ := strconv.Atoi(parts[2]) // nine digits fit
			return f.Select(Selection{Name: parts[1], Indexes: []int{index}})
		} else if err != nil {
			return nil, err
		}
		groups = []locktable.Group{g}
	}
	var locks []LockID
	if !narrowed {
		for _, g := range groups {
			for i := range g.Locks {
				locks = append(locks, LockID{g.Name, i})
			}
		}
		return locks, nil
	}
	if len(groups) != 1 {
		return nil, fmt.Errorf("%w: an index or key needs the name of its group, one of %s", ErrSelection, f.groupNames())
	}
	g := groups[0]
	for _, index := range s.Indexes {
		if err := checkIndex(g, index); err != nil {
			return nil, err
		}
		locks = append(locks, LockID{g.Name, index})
	}
	if len(s.Keys) > 0 && slices.ContainsFunc(f.site.Groups(), func(has engine.Spec) bool { return has.Name == g.Name && has.Grows }) {
		return nil, fmt.Errorf("%w: a key has no fixed lock in group %q, which can grow", ErrSelection, g.Name)
	}
	for _, key := range s.Keys {
		index := int(xxhash.Sum64(key) % uint64(g.Locks))
		if f.m != nil && g.Name == compat.SegmentGroup {
			index = f.m.SegmentFor(key).Index()
		}
		locks = append(locks, LockID{g.Name, index})
	}
	slices.SortFunc(locks, LockID.compare)
	return slices.Compact(locks), nil
}

func (f *File) checkLocks(locks []LockID) error {
	for _, l := range locks {
		if l.IsNamed() {
			if l.Group == "" || len(l.Group) > locktable.MaxName {
				return fmt.Errorf("%w: a name has 1 to %d bytes, not %d", ErrSelection, locktable.MaxName, len(l.Group))
			}
			continue
		}
		g, err := f.group(l.Group)
		if err = cmp.Or(err, checkIndex(g, l.Index)); err != nil {
			return err
		}
	}
	return nil
}

func checkIndex(g locktable.Group, index int) error {
	if index < 0 || index >= g.Locks {
		return fmt.Errorf("%w: group %q has the indexes 0 to %d, not %d", ErrSelection, g.Name, g.Locks-1, index)
	}
	return nil
}

func (f *File) group(name string) (locktable.Group, error) {
	for _, g := range f.groups {
		if g.Name == name {
			return g, nil
		}
	}
	return locktable.Group{}, fmt.Errorf("%w: there is no group %q, only %s", ErrSelection, name, f.groupNames())
}

func (f *File) groupNames() string {
	const most = 10
	if len(f.groups) == 0 {
		return "locks by name"
	}
	text := strconv.Quote(f.groups[0].Name)
	for _, g := range f.groups[1:min(len(f.groups), most)] {
		text += ", " + strconv.Quote(g.Name)
	}
	if len(f.groups) > most {
		text += fmt.Sprintf(" and %d more", len(f.groups)-most)
	}
	return text
}
