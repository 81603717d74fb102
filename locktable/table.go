package locktable

import (
	"fmt"
	"slices"
	"sort"
	"sync"
	"sync/atomic"

	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

// A Table is an open file of locks. It is safe for concurrent use. Each open
// Table counts as a process of its own, which lives until the real one ends or
// the Table is closed.
type Table struct {
	gate wait.Gate
	memory
	def    definition
	groups []group
	byName map[string]*group

	id    uint64 // this process's; zero if the table is read-only
	sys   system
	files files

	superseded atomic.Pointer[error] // why the table has closed itself, if it has

	parking     parking
	crowded     atomic.Bool  // this process has had several owners at once
	nextInquest atomic.Int64 // when to look for the dead again
	unfinished  atomic.Bool  // the last look left work to do
	recovery    sync.Mutex   // keeps this process's goroutines out of each other's recovery

	mu     sync.Mutex
	owners map[*Owner]bool
	left   chan struct{} // closed once the table is no longer in use by this process
}

type group struct {
	Group
	first    int // of its locks, among all the table's
	counters *counters
	foreign  []byte // in a side table, the foreign file from Offset on
}

func newTable(mem []byte, d definition) *Table {
	t := &Table{memory: newMemory(mem, d.Config), def: d, byName: map[string]*group{}, owners: map[*Owner]bool{}}
	t.gate.Init()
	t.groups = make([]group, len(d.Groups))
	first := 0
	for i, g := range d.Groups {
		t.groups[i] = group{Group: g, first: first, counters: &t.counters[i]}
		t.byName[g.Name] = &t.groups[i]
		first += g.Locks
	}
	return t
}

// Config returns the table's definition, with all defaults filled in.
func (t *Table) Config() Config {
	return Config{Groups: slices.Clone(t.def.Groups), Owners: t.def.Owners}
}

// A site is one lock of a table, whoever looks at it.
type site struct {
	word  *word.Word
	line  *line
	table *Table
	group *group
	index int // among all the table's locks
}

func (t *Table) site(index int) site {
	g := &t.groups[sort.Search(len(t.groups), func(i int) bool { return t.groups[i].first > index })-1]
	s := site{word: &t.lines[index].word, line: &t.lines[index], table: t, group: g, index: index}
	if g.foreign != nil {
		s.word, _ = word.At(g.foreign, int64(index-g.first)*g.Stride) // checked when it was mapped
	}
	return s
}

func (t *Table) find(name string, index int) (site, error) {
	g := t.byName[name]
	if g == nil {
		return site{}, fmt.Errorf("%w: %q", ErrNoGroup, name)
	}
	if index < 0 || index >= g.Locks {
		return site{}, fmt.Errorf("lock %d of group %q, which has %d: %w", index, name, g.Locks, rwulock.ErrOutOfRange)
	}
	return t.site(g.first + index), nil
}

func (s *site) name() string { return fmt.Sprintf("%s[%d]", s.group.Name, s.index-s.group.first) }

// Offset returns where a lock's word lies, for an outsider to map: in the
// table's file or, for a side table, in the foreign one. It refuses a group that
// is closed to outsiders.
func (t *Table) Offset(group string, index int) (int64, error) {
	s, err := t.find(group, index)
	switch {
	case err != nil:
		return 0, err
	case !s.group.Outsiders:
		return 0, fmt.Errorf("group %q is closed to outsiders", group)
	case t.def.beside:
		return s.group.Offset + int64(index)*s.group.Stride, nil
	}
	return groupsAt + int64(len(t.groups))*(groupSize+cacheLine) + int64(s.index)*cacheLine, nil
}
