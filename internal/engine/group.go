package engine

import (
	"cmp"
	"fmt"
	"runtime"
	"strconv"
	"unsafe"

	"github.com/cespare/xxhash/v2"

	"github.com/seglock/seglock/internal/race"
	"github.com/seglock/seglock/internal/word"
)

// A Group is a range of locks that behave alike: a group that the user has defined, or
// one extent of the locks that names are bound to.
type Group struct {
	Spec
	table    *Table
	first    uint32 // the id of its first lock
	lines    []line
	words    []byte // its own lines, or a part of the foreign file
	stride   int
	at       int64 // of its first word, in the file that has it
	counters *counters

	stored []byte // the definition of one that was added later

	buckets []bucket // of one for names
	texts   [][MaxName]byte
}

func (g *Group) named() bool   { return g.buckets != nil }
func (g *Group) defined() bool { return g.counters.defined.Load() != 0 }

// define gives g its definition, and in a side table its words.
func (t *Table) define(g *Group, s Spec) error {
	if t.beside {
		words, err := t.sys.mapForeign(s.Offset, int64(s.Locks-1)*s.Stride+8)
		if err != nil {
			return err
		}
		g.words, g.stride, g.at = words, int(s.Stride), s.Offset
	}
	g.Spec = s
	return nil
}

// Groups returns the table's definition as it is now.
func (t *Table) Groups() []Spec {
	defer runtime.KeepAlive(t)
	return t.latest().specs()
}

// specs has each group as a whole.
func (v *view) specs() (specs []Spec) {
	for _, g := range v.groups {
		if parts := v.byName[g.Name]; g == parts[0] {
			whole, last := g.Spec, parts[len(parts)-1]
			whole.Locks = last.From + last.Locks
			specs = append(specs, whole)
		}
	}
	return specs
}

// Group finds a group by name, also one that another process has added since. Of one that
// grows it is the first part.
func (t *Table) Group(name string) (*Group, error) {
	parts, err := t.parts(name, 0)
	if err != nil {
		return nil, err
	}
	return parts[0], nil
}

// parts refreshes the view only if that lacks the group, or the index.
func (t *Table) parts(name string, index int) ([]*Group, error) {
	parts := t.view.Load().byName[name]
	if n := len(parts); n > 0 && index < parts[n-1].From+parts[n-1].Locks {
		return parts, nil
	}
	v, err := t.refresh()
	if parts = v.byName[name]; parts == nil && err == nil {
		err = fmt.Errorf("%w: %q", ErrNoGroup, name)
	}
	return parts, err
}

// Find returns the lock at an index of the named group.
func (t *Table) Find(group string, index int) (Lock, error) {
	parts, err := t.parts(group, index)
	if err != nil {
		return Lock{}, err
	}
	end := 0
	for _, g := range parts {
		if end = g.From + g.Locks; index >= g.From && index < end {
			return g.At(index - g.From), nil
		}
	}
	return Lock{}, fmt.Errorf("lock %d of group %q, which has %d: %w", index, group, end, word.ErrOutOfRange)
}

// FindListed is Find, but also for the index that Status gives a name's lock.
func (t *Table) FindListed(group string, index int) (Lock, error) {
	if l, ok := t.latest().lock(uint32(index)); group == "" && ok && l.group.named() {
		return l, nil
	}
	return t.Find(group, index)
}

// InData returns the lock whose word is at an address within Data.
func (t *Table) InData(addr uintptr) (Lock, bool) {
	if off := addr - uintptr(unsafe.Pointer(unsafe.SliceData(t.data))); off < uintptr(len(t.data)) {
		for _, g := range t.view.Load().groups {
			past, stride := uint64(off)-uint64(g.Offset), max(uint64(g.Stride), 8)
			if past == 0 { // without a division
				return g.At(0), true
			}
			if past < uint64(g.Locks)*stride && past%stride == 0 {
				return g.At(int(past / stride)), true
			}
		}
	}
	return Lock{}, false
}

// At returns the lock at an index that the caller has checked.
func (g *Group) At(index int) Lock { return Lock{group: g, index: index} }

// For returns the lock that guards key.
func (g *Group) For(key []byte) Lock { return g.At(int(xxhash.Sum64(key) % uint64(g.Locks))) }

// A Lock is one lock of a table, whoever holds it.
type Lock struct {
	group *Group
	index int
	// binding is what bound a name to it when that was looked up. It is zero for a
	// group's lock, and where a lock for names is meant whatever its name.
	binding binding
}

// Split undoes [Group.At].
func (l Lock) Split() (g *Group, index int) { return l.group, l.index }

func (l Lock) line() *line { return &l.group.lines[l.index] }

// word needs no check but that of the index, since a group has as many words as lines.
func (l Lock) word() *word.Word {
	_ = l.line()
	return (*word.Word)(unsafe.Add(unsafe.Pointer(unsafe.SliceData(l.group.words)), l.index*l.group.stride))
}

// apply is [word.Word.Step]. Other processes move a name from word to word, unseen by the race
// detector. That knows it by its root bucket instead, which stays the same.
func (l Lock) apply(op *word.Op) (bool, error) {
	if race.Enabled && l.group.named() {
		return l.word().StepAs(op, uintptr(l.index/namesInBucket%firstBuckets)*8)
	}
	return l.word().Step(op)
}

// ID numbers the locks of a table, in the same order for every process.
func (l Lock) ID() uint32 { return l.group.first + uint32(l.index) }

// Compare orders the locks of a table by group, and then by index.
func (l Lock) Compare(other Lock) int {
	groupOf := func(l Lock) uint32 {
		if l.group.From == 0 {
			return l.group.first
		}
		return l.group.table.view.Load().byName[l.group.Name][0].first
	}
	return cmp.Or(cmp.Compare(groupOf(l), groupOf(other)), cmp.Compare(l.Index(), other.Index()))
}

// Index returns its place in its group.
func (l Lock) Index() int { return l.group.From + l.index }

// Table returns the table that l belongs to, or nil for the zero Lock.
func (l Lock) Table() *Table {
	if l.group == nil {
		return nil
	}
	return l.group.table
}

// State returns the word as it is now.
func (l Lock) State() uint64 {
	state := l.word().Load()
	runtime.KeepAlive(l.group)
	return state
}

// Marked reports whether l is marked inconsistent.
func (l Lock) Marked() bool {
	flags := l.line().flags.Load()
	runtime.KeepAlive(l.group)
	return flags&inconsistent != 0
}

// Offset returns where the word lies, and whether outsiders may use it.
func (l Lock) Offset() (offset int64, open bool) {
	return l.group.at + int64(l.index)*int64(l.group.stride), l.group.Outsiders
}

// String is Name, in quotes if it is the user's.
func (l Lock) String() string {
	if l.group.named() {
		return strconv.Quote(l.Name())
	}
	return l.Name()
}

// Name returns the name that is bound to l, or one such as "accounts[7]".
func (l Lock) Name() string {
	if l.group.named() {
		defer runtime.KeepAlive(l.group)
		return string(l.text(binding(l.bindingCell().Load())))
	}
	return fmt.Sprintf("%s[%d]", l.group.Name, l.Index())
}
