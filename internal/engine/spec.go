package engine

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/seglock/seglock/internal/word"
)

const (
	maxGroups   = 4096
	maxLocks    = 1 << 20
	maxSpecName = 64
	// MaxRowLocks takes the place of maxLocks in the table of a slice.
	MaxRowLocks = 1 << 23
)

// A Spec defines a group. Package locktable documents its fields.
type Spec struct {
	Name            string
	Locks           int
	Fair, Outsiders bool
	Offset, Stride  int64
	// Grows says that the group has a lock for each row of a slice. The file has it in
	// parts, of which each has the name, and From as the index of its first lock.
	Grows bool
	From  int
}

// same ignores the length of groups that grow.
func (g Spec) same(other Spec) bool {
	if g.Grows {
		g.Locks = other.Locks
	}
	return g == other
}

// parts returns those that a group which grows needs, if the file has so many of its locks. Each
// step adds an eighth at least, so that there are few of them.
func (g Spec) parts(has, most int) (parts []Spec) {
	if has >= g.Locks {
		return nil
	}
	for end := max(g.Locks, min(has+has/8, most)); has < end; has += maxLocks {
		part := g
		part.From, part.Locks, part.Offset = has, min(end-has, maxLocks), g.Offset+int64(has)*g.Stride
		parts = append(parts, part)
	}
	return parts
}

// CheckSpecs refuses groups that one table cannot have together.
func CheckSpecs(groups []Spec, beside bool) error {
	if len(groups) > maxGroups {
		return fmt.Errorf("%w: %d groups, where up to %d are possible", ErrConfig, len(groups), maxGroups)
	}
	names, total := map[string]bool{}, 0
	for _, g := range groups {
		fault := g.fault(beside, g.mostLocks()-total)
		if names[g.Name] {
			fault = "is defined twice"
		}
		if fault != "" {
			return fmt.Errorf("%w: group %q %s", ErrConfig, g.Name, fault)
		}
		names[g.Name], total = true, total+g.Locks
	}
	if beside && len(groups) > 1 && !groups[0].Grows && overlap(groups) {
		return fmt.Errorf("%w: two locks have the same word", ErrConfig)
	}
	return nil
}

func (g Spec) mostLocks() int {
	if g.Grows {
		return MaxRowLocks
	}
	return maxLocks
}

func (g Spec) fault(beside bool, room int) string {
	switch {
	case g.Name == "" || len(g.Name) > maxSpecName || !utf8.ValidString(g.Name) || strings.ContainsRune(g.Name, 0):
		return fmt.Sprintf("needs a name of 1 to %d bytes of UTF-8 without NUL", maxSpecName)
	case g.Locks < 1 || g.Locks > room:
		return fmt.Sprintf("has %d locks, where a table's groups have up to %d in all", g.Locks, g.mostLocks())
	case g.Fair && g.Outsiders:
		return "cannot be fair and open to outsiders, who do not queue"
	case !beside && (g.Offset != 0 || g.Stride != 0):
		return "has an offset or stride, which only a side table can have"
	case g.Offset < 0 || g.Offset > 1<<60 || g.Offset%8 != 0:
		return "needs an offset that is a multiple of 8"
	case beside && (g.Stride < 0 || g.Stride > 1<<40 || g.Stride%8 != 0 || g.Stride == 0 && g.Locks > 1):
		return "needs a stride that is a positive multiple of 8"
	}
	return ""
}

func overlap(groups []Spec) bool {
	var offsets []int64
	for _, g := range groups {
		for i := range int64(g.Locks) {
			offsets = append(offsets, g.Offset+i*g.Stride)
		}
	}
	slices.Sort(offsets)
	return len(offsets) != len(slices.Compact(offsets))
}

// EveryWord reports whether all of g's words in the bytes of a foreign file pass a test.
func (g Spec) EveryWord(foreign []byte, test func(state uint64) bool) bool {
	for i := range int64(g.Locks) {
		if !test(word.In(foreign, g.Offset+i*g.Stride).Load()) {
			return false
		}
	}
	return true
}

// missing returns the wanted groups, or parts, that the table lacks, or why it cannot get them.
func (t *Table) missing(wanted []Spec) (missing []Spec, err error) {
	v, err := t.refresh()
	all := v.specs()
	for _, g := range wanted {
		var has Spec
		i := -1
		if v.byName[g.Name] != nil {
			i = slices.IndexFunc(all, func(s Spec) bool { return s.Name == g.Name })
			if has = all[i]; !has.same(g) {
				return nil, fmt.Errorf("%w: it has group %+v, not %+v", ErrMismatch, has, g)
			}
		} else {
			all = append(all, g)
		}
		if g.Grows {
			missing = append(missing, g.parts(has.Locks, MaxRowLocks/len(wanted))...)
		} else if i < 0 {
			missing = append(missing, g)
		}
	}
	if err == nil && len(missing) > 0 {
		if err := CheckSpecs(all, t.beside); err != nil {
			return nil, fmt.Errorf("%w: with the groups that it has: %w", ErrMismatch, err)
		}
	}
	return missing, err
}

// addGroup gives a group an extent, and then its definition. The caller has the opening
// lock, so an extent that has none is what a killed process left.
func (t *Table) addGroup(s Spec) error {
	for {
		v, err := t.refresh()
		if err != nil {
			return err
		}
		parts := v.byName[s.Name] // which have to lie in their order
		fits := func(g *Group) bool {
			return len(g.lines) == s.Locks && (parts == nil || g.first > parts[len(parts)-1].first)
		}
		if i := slices.IndexFunc(v.pending, fits); i >= 0 {
			g := v.pending[i]
			copy(g.stored, encodeAdded(s))
			if err := t.sys.sync(); err != nil {
				return err
			}
			g.counters.defined.Store(1)
			// That has to be on disk before any hold is, or a restart would skip the group.
			_, err := t.refresh()
			return errors.Join(err, t.sys.sync())
		}
		if err := t.grow(v, groupExtent|uint64(s.Locks)<<8); err != nil {
			return err
		}
	}
}
