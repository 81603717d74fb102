package locktable

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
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
	// Mode, Repair and Logger are as in [Config]. The name that Repair gets is
	// that of [Ref.String]: the path to the field with the index last, as "Buckets.Lock[7]"
	// for Buckets[7].Lock, and "Lock[0]" for Lock.
	Mode   fs.FileMode
	Repair func(ctx context.Context, name string) error
	Logger *slog.Logger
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
	t, err := embed(ctx, path, reflect.TypeFor[T](), single, o)
	if err != nil {
		return nil, nil, err
	}
	// The mapping is page-aligned and as long as a T, which has no pointer.
	return (*T)(unsafe.Pointer(&t.engine().Data()[0])), t, nil
}

// EmbedSlice is [Embed] for n values of T, the rows. With n zero it returns all that there are.
//
// If the file has fewer it grows, also while others use it. Their slices stay valid, and a row's
// locks are the same for all. To see the new rows they call EmbedSlice again, and [Table.Rows]
// tells them when. The file never shrinks. Once it has grown it may be up to an eighth longer
// than its rows.
//
// The rows can have 8,388,608 locks in all, and each takes 64 bytes of the table's file. Opening looks at
// none of them. So if the file is overwritten with a copy made in use, and has over 65,536 locks,
// those that the copy shows held stay so until "seglock repair --force". A later
// version of T must have the same size. Each lock field is a group, whose index is the row.
func EmbedSlice[T any](ctx context.Context, path string, n int, o EmbedOptions) ([]T, *Table, error) {
	if n < 0 {
		return nil, nil, fmt.Errorf("%w: cannot embed %d rows", ErrConfig, n)
	}
	typ := reflect.TypeFor[T]()
	t, err := embed(ctx, path, typ, n, o)
	if err != nil {
		return nil, nil, err
	}
	data := t.engine().Data() // as in Embed
	return unsafe.Slice((*T)(unsafe.Pointer(&data[0])), len(data)/int(typ.Size())), t, nil
}

// Rows returns how many rows the file of [EmbedSlice] has now, whoever has added them. For any
// other table it is zero.
func (t *Table) Rows() int { return t.engine().Rows() }

// Of refers to a lock within what [Embed] or [EmbedSlice] returned with t.
func (t *Table) Of(field *rwulock.Lock) Ref {
	if l, ok := t.engine().InData(uintptr(unsafe.Pointer(field))); ok {
		return refTo(l)
	}
	return Ref{err: &errNotEmbedded}
}

var errNotEmbedded = fmt.Errorf("the lock is no field of the value that Embed returned with this table: %w", rwulock.ErrOutOfRange)

// single stands in for a number of rows.
const single = -1

func embed(ctx context.Context, path string, typ reflect.Type, rows int, e EmbedOptions) (*Table, error) {
	fields, err := fieldsOf(typ, "")
	locks := slices.DeleteFunc(slices.Clone(fields), func(f field) bool { return !f.lock })
	if err == nil && len(locks) == 0 {
		err = errors.New("it has no rwulock.Lock")
	}
	if err == nil && int64(rows) > math.MaxInt/int64(typ.Size()) {
		err = fmt.Errorf("%d rows do not fit into memory", rows)
	}
	if err == nil {
		err = mapped.CheckMode(e.Mode)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: cannot embed %v: %w", ErrConfig, typ, err)
	}
	c := Config{Repair: e.Repair, Logger: e.Logger}
	for _, f := range locks {
		c.Groups = f.appendGroups(c.Groups, !e.AllTracked)
	}
	o, err := c.options(true)
	if err != nil {
		return nil, err
	}
	if o.Data = int64(typ.Size()); rows != single {
		if err := forRows(&o, rows, fields); err != nil {
			return nil, fmt.Errorf("%w: cannot embed %v: %w", ErrConfig, typ, err)
		}
	}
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

// forRows turns the options and fields of one row into those of a slice.
func forRows(o *engine.Options, rows int, fields []field) error {
	var groups []engine.Spec
	for _, g := range o.Groups {
		for i := range g.Locks {
			each := engine.Spec{Name: g.Name, Locks: max(rows, 1), Outsiders: g.Outsiders, Offset: g.Offset + int64(i)*g.Stride, Stride: o.Data, Grows: true}
			if g.Locks > 1 {
				each.Name = fmt.Sprintf("%s[%d]", g.Name, i)
			}
			groups = append(groups, each)
		}
	}
	if most := engine.MaxRowLocks / len(groups); rows > most {
		return fmt.Errorf("%d rows are too many, since with %d locks in each there can be %d", rows, len(groups), most)
	}
	for i := range fields {
		fields[i].arrays = slices.Insert(fields[i].arrays, 0, array{2, o.Data}) // so many show the stride
	}
	o.Groups, o.RowSize, o.Data = groups, o.Data, int64(rows)*o.Data
	return engine.CheckSpecs(groups, true)
}

// prepare makes the data file if there is none, and reports whether it was empty. It
// refuses one that may be somebody's other data, into which the locks would be written.
func prepare(path string, o engine.Options, mode fs.FileMode) (empty bool, err error) {
	f, err := mapped.Open(path, mapped.Options{Create: o.Data > 0, Mode: mode, Unclaimed: true})
	if err != nil {
		return false, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	size, err := f.Size()
	if err == nil && o.Data == 0 && size < o.RowSize {
		return false, &fs.PathError{Op: "open", Path: path, Err: fmt.Errorf("%w: it has no rows yet", fs.ErrNotExist)}
	}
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
	implausible := func(g engine.Spec) bool {
		if g.Grows {
			g.Locks = int(min(size/o.RowSize, engine.MaxRowLocks))
		}
		return !g.EveryWord(mem, plausible)
	}
	if fits := o.RowSize == 0 && size == o.Data || o.RowSize != 0 && size%o.RowSize == 0; fits && !slices.ContainsFunc(o.Groups, implausible) || tracked() {
		return false, nil
	}
	return false, &fs.PathError{Op: "open", Path: path, Err: fmt.Errorf(
		"%w: it has no side table, and its %d bytes do not look like a value of the type, which has %d", ErrMismatch, size, cmp.Or(o.RowSize, o.Data))}
}

// plausible reports whether a word may be that of a lock in a copy of a file in use.
func plausible(state uint64) bool {
	s := rwulock.State(state)
	return s.Valid() && s.Readers() < 1<<16 && s.Waiters() < 1<<10
}
