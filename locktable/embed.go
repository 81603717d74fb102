package locktable

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"reflect"
	"slices"
	"unsafe"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/rwulock"
)

// EmbedOptions adjusts [Embed].
type EmbedOptions struct {
	// AllTracked says that every process takes the struct's locks through [Table.Of], and
	// none by the methods of [rwulock.Lock] or from a JVM. Only then can a dead writer's
	// lock be freed and marked. Otherwise recovery is that of [Group.Outsiders].
	//
	// If it is not true, a recovery can take a lock from a living holder.
	AllTracked bool
	// Mode and Repair are as in [Config]. The name that Repair gets is
	// that of [Ref.String]: the path to the field with the index last, as "Buckets.Lock[7]"
	// for Buckets[7].Lock, and "Lock[0]" for Lock.
	Mode   fs.FileMode
	Repair func(ctx context.Context, name string) error
}

// Embed lays a T over the file at path, which it makes, filled with zeros, if there is
// none. It returns the shared value and a table, FILE.seglock, that tracks each
// [rwulock.Lock] within it. Take those through [Table.Of]. The value must not be used
// once the table is closed.
//
// T may have numbers, booleans, arrays and structs, but nothing with a pointer in it,
// such as a string or a slice. A later version may rename numbers, put them in place of
// padding called _, and add fields at the end, for which the file grows. One that moves a
// number or changes its width, or that moves, renames or drops a lock, gets [ErrMismatch].
// So does a 32-bit build that lays the type out differently, as it does an int, or an
// int64 that is not padded to a multiple of 8. The first 300 or so fields are checked,
// where those in an array count once.
func Embed[T any](ctx context.Context, path string, o EmbedOptions) (*T, *Table, error) {
	t, err := embed(ctx, path, reflect.TypeFor[T](), o)
	if err != nil {
		return nil, nil, err
	}
	// The mapping is page-aligned and as long as a T, which has no pointer.
	return (*T)(unsafe.Pointer(&t.engine().Data()[0])), t, nil
}

// Of refers to a lock within the value that [Embed] returned with t.
func (t *Table) Of(field *rwulock.Lock) Ref {
	if l, ok := t.engine().InData(uintptr(unsafe.Pointer(field))); ok {
		return Ref{lock: l}
	}
	return Ref{err: &errNotEmbedded}
}

var errNotEmbedded = fmt.Errorf("the lock is no field of the value that Embed returned with this table: %w", rwulock.ErrOutOfRange)

func embed(ctx context.Context, path string, typ reflect.Type, e EmbedOptions) (*Table, error) {
	fields, err := fieldsOf(typ, "")
	locks := slices.DeleteFunc(slices.Clone(fields), func(f field) bool { return !f.lock })
	if err == nil && len(locks) == 0 {
		err = errors.New("it has no rwulock.Lock")
	}
	if err == nil {
		err = mapped.CheckMode(e.Mode)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: cannot embed %v: %w", ErrConfig, typ, err)
	}
	c := Config{Repair: e.Repair}
	for _, f := range locks {
		c.Groups = f.appendGroups(c.Groups, !e.AllTracked)
	}
	o, err := c.options(true)
	if err != nil {
		return nil, err
	}
	o.Data = int64(typ.Size())
	o.CheckFields = func(recorded []byte, room int) ([]byte, error) { return checkLayout(fields, recorded, room) }
	if o.NewData, err = prepare(path, o, e.Mode); err != nil {
		return nil, err
	}
	side, err := SidePath(path)
	if err != nil {
		return nil, err
	}
	return open(ctx, side, o)
}

// prepare makes the data file if there is none, and reports whether it was empty. It
// refuses one that may be somebody's other data, into which the locks would be written.
func prepare(path string, o engine.Options, mode fs.FileMode) (empty bool, err error) {
	f, err := mapped.Open(path, mapped.Options{Create: true, Mode: mode, Unclaimed: true})
	if err != nil {
		return false, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	size, err := f.Size()
	if err != nil || size == 0 {
		return true, errors.Join(err, f.Grow(o.Data))
	}
	side, err := SidePath(path)
	if err != nil {
		return false, err
	}
	tracked := func() bool { _, err := os.Lstat(side); return !errors.Is(err, fs.ErrNotExist) }
	if tracked() { // so the table will judge
		return false, nil
	}
	mem, err := f.Map(0, size)
	if err != nil {
		return false, err
	}
	// A racing creator's file is all zeros until it has a side table.
	if !slices.ContainsFunc(mem, func(b byte) bool { return b != 0 }) {
		return false, f.Grow(o.Data)
	}
	if size == o.Data && !slices.ContainsFunc(o.Groups, func(g engine.Spec) bool { return !g.EveryWord(mem, plausible) }) || tracked() {
		return false, nil
	}
	return false, &fs.PathError{Op: "open", Path: path, Err: fmt.Errorf(
		"%w: it has no side table, and its %d bytes do not look like a value of the type, which has %d", ErrMismatch, size, o.Data)}
}

// plausible reports whether a word may be that of a lock in a copy of a file in use.
func plausible(state uint64) bool {
	s := rwulock.State(state)
	return s.Valid() && s.Readers() < 1<<16 && s.Waiters() < 1<<10
}
