package engine

import (
	"context"
	"fmt"
	"runtime"
	"sync/atomic"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/offheap"
)

// A Table is an open file of locks, and counts as a process of its own. It has no
// exported field, so that a public type can be defined from it.
type Table struct {
	// What every acquire reads.
	refusing atom.Bool // it is read-only, or closed
	left     atom.Bool // it is closed, and its blocks may be another process's
	home     *block
	view     atomic.Pointer[view]
	key      [2]uint64 // of the names' hash, or zeros in format 2, which has the seed
	seed     uint64

	sys     system
	shared  *shared
	version *atom.Uint32
	fields  *atom.Uint32 // the length of a struct's list of fields
	format1 *format1     // nil unless it was opened as such
	beside  bool
	blank   bool // it and its data have just been made
	owners  int
	repair  func(ctx context.Context, name string) error
	futex   bool   // sleepers can be woken across processes
	id      uint64 // zero if it is read-only
	pid     int
	number  int // of its home block
	data    []byte

	_          [cacheLine]byte
	mapping    atom.Mutex
	growing    atom.Mutex
	cells      cells
	lists      lists
	news       news
	holders    holderCache
	nextTry    atom.Uint64 // at a recovery that could not be finished
	recovering atom.Uint32 // keeps this process's goroutines out of each other's recovery

	calls      atom.Uint64 // that Close has to wait for
	closed     atom.Bool
	drained    atom.Bool             // Close has waited for them
	superseded atomic.Pointer[error] // why it has given up by itself, if it has
}

// newTable maps a file that has a definition.
func newTable(sys system, d definition) (*Table, error) {
	mem, err := sys.mapOwn(0, d.size())
	if err != nil {
		return nil, err
	}
	t := &Table{sys: sys, beside: d.beside, owners: d.owners, key: d.key, number: -1}
	t.refusing.Store(true)
	header := mem[versionAt:]
	t.version = &carve[atom.Uint32](&header, 1)[0]
	header = mem[fieldsAt:]
	t.fields = &carve[atom.Uint32](&header, 1)[0]
	header = mem[sharedAt:]
	t.shared = &carve[shared](&header, 1)[0]

	v := &view{end: d.base(), link: &t.shared.firstExtent, nextID: 1, byName: map[string][]*Group{}}
	rest := mem[groupsAt+len(d.groups)*specSize:]
	counters := carve[counters](&rest, len(d.groups))
	for i, spec := range d.groups {
		at := int64(len(mem) - len(rest))
		g := v.addRange(t, &counters[i], &rest, spec.Locks)
		g.at = at
		if err := t.define(g, spec); err != nil {
			return nil, err
		}
		v.groups, v.byName[g.Name] = append(v.groups, g), []*Group{g}
	}
	if d.version == 1 {
		t.format1 = newFormat1(t.shared, mem, d)
	}
	t.view.Store(v)
	_, err = t.refresh()
	return t, err
}

// Owners returns the number that the table's creator gave for format 1's limit.
func (t *Table) Owners() int { return t.owners }

// SetRepair replaces Options.Repair. It must come before the first acquire.
func (t *Table) SetRepair(fn func(ctx context.Context, name string) error) { t.repair = fn }

// Beside reports whether this is a side table.
func (t *Table) Beside() bool { return t.beside }

// Data returns the mapping of the foreign file's start that Options.Data asked for.
func (t *Table) Data() []byte { return t.data }

// enter and exit bracket the calls that Close has to wait for. Those are the ones that use a
// descriptor, write to the file without a record of their own, or sleep: recoveries, looks for
// the dead, growth, queueing, the listener and Inherit. After enter each must look at the Refusal,
// since Close sets that first and then waits.
//
// A step on a word needs neither, because its record keeps the table from leaving (see idle).
// Nor does a mere read, since the memory stays mapped for as long as the Table is reachable.
// Status and Stats use them for that, in place of runtime.KeepAlive.
func (t *Table) enter() { t.calls.Add(1) }

func (t *Table) exit() {
	t.calls.Add(^uint64(0))
	runtime.KeepAlive(t)
}

// Refusal says why nothing can be acquired, if so.
func (t *Table) Refusal() error {
	switch {
	case !t.refusing.Load():
		return nil
	case t.superseded.Load() != nil:
		return fmt.Errorf("%w: %w", offheap.ErrClosed, *t.superseded.Load())
	case t.id == 0 && !t.closed.Load():
		return offheap.ErrReadOnly
	}
	return offheap.ErrClosed
}
