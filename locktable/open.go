package locktable

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/offheap"
)

// files are what an open table has of the system.
type files struct {
	table *mapped.File
	// life holds the locks that say "alive" and "in use". It is a descriptor of its
	// own and never mapped, so that nothing but closing it keeps them.
	life    *mapped.File
	foreign *mapped.File // nil unless this is a side table
}

func (f *files) close() (err error) {
	for _, file := range []*mapped.File{f.life, f.foreign, f.table} {
		if file != nil {
			err = errors.Join(err, file.Close())
		}
	}
	return err
}

// Create opens the table at path, first creating it if there is none. Any number
// of processes may do so at once. All of the file's space is reserved.
func Create(ctx context.Context, path string, c Config) (*Table, error) {
	c, err := c.complete(false)
	if err != nil {
		return nil, err
	}
	return open(ctx, path, mapped.Options{Create: true}, &definition{Config: c})
}

// Open opens an existing table, or side table, whatever its definition.
func Open(ctx context.Context, path string) (*Table, error) {
	return open(ctx, path, mapped.Options{}, nil)
}

// OpenReadOnly opens a table for [Table.Status] and [Table.Stats]. It writes
// nothing, recovers nothing and takes no file lock.
func OpenReadOnly(path string) (*Table, error) {
	return open(context.Background(), path, mapped.Options{ReadOnly: true}, nil)
}

func open(ctx context.Context, path string, o mapped.Options, wanted *definition) (*Table, error) {
	op := opener{path: path, readOnly: o.ReadOnly, wanted: wanted}
	t, err := op.open(ctx, o)
	if err == nil {
		return t, nil
	}
	if named := new(fs.PathError); !errors.As(err, &named) {
		err = &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return nil, errors.Join(err, op.close())
}

type opener struct {
	files
	path     string
	readOnly bool
	wanted   *definition // nil to accept any
	regions  [][]byte    // of the foreign file, one for each group
}

func (op *opener) open(ctx context.Context, o mapped.Options) (t *Table, err error) {
	if op.wanted != nil && op.wanted.beside { // first, so that a refusal creates nothing
		if err := op.openForeign(ctx, *op.wanted); err != nil {
			return nil, err
		}
	}
	if op.table, err = mapped.Open(op.path, o); err != nil {
		return nil, err
	}
	if !op.readOnly {
		// Somebody else's file is refused before a lock is asked of it, which could wait.
		if _, err := readDefinition(op.table); errors.Is(err, ErrNotTable) && !errors.Is(err, errEmpty) {
			return nil, err
		}
		if err := op.table.Lock(ctx, opening, mapped.Exclusive); err != nil {
			return nil, err
		}
		defer func() { err = errors.Join(err, op.table.Unlock(opening)) }()
	}
	d, err := op.define()
	if err != nil {
		return nil, err
	}
	if d.beside && op.foreign == nil {
		if err := op.openForeign(ctx, d); err != nil {
			return nil, err
		}
	}
	mem, err := op.table.Map(0, fileSize(d.Config))
	if err != nil {
		return nil, err
	}
	op.table.Pin()
	t = newTable(mem, d)
	t.sys = kernel{op.table, useFutex}
	for i := range op.regions {
		t.groups[i].foreign = op.regions[i]
	}
	if !op.readOnly {
		if op.life, err = op.reopen(); err != nil {
			return nil, err
		}
	}
	t.files = op.files
	if op.readOnly {
		return t, nil
	}
	return t, t.join()
}

// define returns the file's definition, after writing the wanted one if there is none.
func (op *opener) define() (definition, error) {
	d, err := readDefinition(op.table)
	if op.wanted == nil {
		return d, err
	}
	if err == nil && d.beside != op.wanted.beside {
		return d, fmt.Errorf("%w: only one of the two is a side table", ErrMismatch)
	}
	if err == nil {
		err = op.wanted.accepts(d.Config)
	}
	if errors.Is(err, errEmpty) || errors.Is(err, errUnfinished) || errors.Is(err, ErrMismatch) && op.outlivedForeign() {
		d = definition{op.wanted.withOwners(), op.wanted.beside}
		op.shareAccess()
		return d, d.write(op.table)
	}
	return d, err
}

func (op *opener) reopen() (*mapped.File, error) {
	again, err := mapped.Open(op.path, mapped.Options{})
	if err != nil {
		return nil, err
	}
	first, err1 := op.table.OS().Stat()
	second, err2 := again.OS().Stat()
	if err = errors.Join(err1, err2); err == nil && !os.SameFile(first, second) {
		err = offheap.ErrReplaced
	}
	if err != nil {
		return nil, errors.Join(err, again.Close())
	}
	return again, nil
}
