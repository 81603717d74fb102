package locktable

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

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
	claim   *mapped.Claim
	// heir and foreignHeir are read-only, and hold what a child keeps after Inherit.
	heir, foreignHeir *mapped.File
}

func (f *files) close() error {
	return errors.Join(closeAll(f.heir, f.foreignHeir, f.life, f.foreign, f.table), f.claim.Close())
}

func closeAll(files ...*mapped.File) (err error) {
	for _, file := range files {
		if file != nil {
			err = errors.Join(err, file.Close())
		}
	}
	return err
}

// Create opens the table at path, first creating it if there is none. Any number
// of processes may do so at once. All of the file's space is reserved.
//
// On Linux it fails with [offheap.ErrReplaced] rather than create a table in place of a
// deleted one that still has living users, whom the new one would not exclude.
func Create(ctx context.Context, path string, c Config) (*Table, error) {
	c, err := c.complete(false)
	if err != nil {
		return nil, err
	}
	return open(ctx, path, mapped.Options{Create: true, Mode: c.Mode}, &definition{Config: c})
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
	o.Like, o.Unclaimed = op.foreign, true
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
		if op.life, err = op.table.Reopen(false); err != nil {
			return nil, err
		}
		if op.claim, err = op.table.Claim(); err != nil {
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
	outlived := op.outlivedForeign()
	if outlived {
		// Whoever may not change the table's permissions leaves them as they were.
		if err := op.table.CopyAccess(op.foreign); err != nil && !errors.Is(err, fs.ErrPermission) {
			return d, err
		}
	}
	if errors.Is(err, errEmpty) || errors.Is(err, errUnfinished) || errors.Is(err, ErrMismatch) && outlived {
		// Nobody uses this file, so whoever claims its name uses an earlier one.
		if err := mapped.CheckUnclaimed(op.path); err != nil {
			return d, err
		}
		d = definition{op.wanted.withOwners(), op.wanted.beside}
		return d, d.write(op.table)
	}
	return d, err
}

// Check returns [offheap.ErrReplaced] if the table's file, or a side table's foreign
// file, was deleted or replaced since it was opened, and [offheap.ErrShortFile] if it
// was truncated.
//
// The users of a deleted table go on excluding each other. Once another file has taken
// its name, the table closes itself within a second: waits end and acquires fail with
// ErrReplaced, and what is held can still be released.
func (t *Table) Check() error {
	if t.gate.Closed() {
		return fmt.Errorf("check: %w", t.whyClosed())
	}
	if err := t.files.table.Check(); err != nil || t.files.foreign == nil {
		return err
	}
	return t.files.foreign.Check()
}

// whyClosed is the error of a table whose gate is closed.
func (t *Table) whyClosed() error {
	if cause := t.superseded.Load(); cause != nil {
		return fmt.Errorf("%w: %w", offheap.ErrClosed, *cause)
	}
	return offheap.ErrClosed
}
