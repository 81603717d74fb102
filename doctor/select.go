package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"

	"github.com/cespare/xxhash/v2"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/locktable"
)

// GlobalGroup is the group of a map's global lock. Its segments are in
// [compat.SegmentGroup].
const GlobalGroup = "global"

// ErrSelection means that the locks asked for do not exist, or do not suit the call.
var ErrSelection = errors.New("wrong choice of locks")

// A LockID identifies one lock of a file, by the group and index that a table gives it.
type LockID struct {
	Group string `json:"group"`
	Index int    `json:"index"`
}

var globalLock = LockID{Group: GlobalGroup}

func (l LockID) compare(other LockID) int {
	return cmp.Or(cmp.Compare(l.Group, other.Group), cmp.Compare(l.Index, other.Index))
}

// name is what people call l.
func (f *File) name(l LockID) string {
	switch {
	case f.m == nil:
		return fmt.Sprintf("%s[%d]", l.Group, l.Index)
	case l == globalLock:
		return "global lock"
	}
	return fmt.Sprintf("segment %d", l.Index)
}

// A Selection chooses locks. The zero Selection is all locks of a table, or all
// segments of a map.
type Selection struct {
	// Name is one lock, as "accounts[7]", or a group: all of it, or the part that
	// Indexes and Keys choose. They need no Name in a map or a table of one group.
	Name    string
	Indexes []int
	// Keys are a map's keys as Java stores them, or those of [locktable.Owner.LockFor].
	Keys [][]byte
}

var indexedName = regexp.MustCompile(`(?s)^(.+)\[(\d{1,9})\]$`)

// Select returns the chosen locks, each once, or [ErrSelection].
func (f *File) Select(s Selection) ([]LockID, error) {
	groups, narrowed := f.groups, len(s.Indexes)+len(s.Keys) > 0
	if f.m != nil && s.Name == "" {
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
		locks = append(locks, LockID{g.Name, index})
	}
	for _, key := range s.Keys {
		index := int(xxhash.Sum64(key) % uint64(g.Locks))
		if f.m != nil && g.Name == compat.SegmentGroup {
			index = f.m.SegmentFor(key).Index()
		}
		locks = append(locks, LockID{g.Name, index})
	}
	if err := f.checkLocks(locks); err != nil {
		return nil, err
	}
	slices.SortFunc(locks, LockID.compare)
	return slices.Compact(locks), nil
}

func (f *File) checkLocks(locks []LockID) error {
	for _, l := range locks {
		g, err := f.group(l.Group)
		if err != nil {
			return err
		}
		if l.Index < 0 || l.Index >= g.Locks {
			return fmt.Errorf("%w: group %q has the indexes 0 to %d, not %d", ErrSelection, g.Name, g.Locks-1, l.Index)
		}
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

// shared reports whether processes that the table knows nothing of may use l.
func (f *File) shared(l LockID) bool {
	g, _ := f.group(l.Group)
	return g.Outsiders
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
