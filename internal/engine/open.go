package engine

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"unsafe"

	"github.com/seglock/seglock/internal/mapped"
)

// SideSuffix follows the foreign file's name in that of its side table.
const SideSuffix = ".seglock"

// Options say how to open a table.
type Options struct {
	ReadOnly bool
	Repair   func(ctx context.Context, name string) error

	// Create makes the table if there is none, and adds the groups that it lacks. The
	// rest goes with it.
	Create bool
	Groups []Spec
	Owners int
	Mode   fs.FileMode
	Beside bool
	// Foreign, if set, is the foreign file, of which the table takes a twin.
	Foreign *mapped.File
	// Transient unmaps what could stand in the way of a lease as soon as the table closes. The
	// caller must not use the table after that, except for the definition of a read-only one.
	Transient bool
	// Data is how much of the foreign file's start to map for Table.Data. NewData says
	// that the file has just been made.
	Data    int64
	NewData bool
	// RowSize makes the data a slice, whose groups grow. Data is then zero for all its rows.
	RowSize int64
	Logger  *slog.Logger
	// CheckFields goes with Data. It is given what is on record of the data's fields, and the
	// room that is left. It returns what is to be added.
	CheckFields func(recorded []byte, room int) (more []byte, err error)
}

// Open opens a table, and joins it unless it is read-only.
func Open(ctx context.Context, path string, o Options) (*Table, error) {
	if err := CheckSpecs(o.Groups, o.Beside); err != nil {
		return nil, err
	}
	op := opener{&kernel{futex: UseFutex, closed: make(chan struct{})}, o, path}
	t, err := op.open(ctx)
	if err == nil {
		return t, nil
	}
	if named := new(fs.PathError); !errors.As(err, &named) {
		err = &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return nil, errors.Join(err, op.close())
}

type opener struct {
	*kernel
	Options
	path string
}

func (op *opener) open(ctx context.Context) (t *Table, err error) {
	if op.Beside { // first, so that a refusal creates nothing
		if err := op.openForeign(ctx, op.Groups); err != nil {
			return nil, err
		}
	}
	op.table, err = mapped.Open(op.path, mapped.Options{ReadOnly: op.ReadOnly, Create: op.Create, Mode: op.Mode, Like: op.foreign, Unclaimed: true})
	if err != nil {
		return nil, op.explainAccess(err)
	}
	if !op.Transient || op.ReadOnly {
		op.table.Pin()
	}
	if op.ReadOnly {
		return op.attach(ctx)
	}
	// Somebody else's file is refused before a lock is asked of it, which could wait.
	if _, err := op.readDefinition(); errors.Is(err, ErrNotTable) && !errors.Is(err, errEmpty) {
		return nil, err
	}
	if op.life, err = op.table.Reopen(false); err != nil {
		return nil, err
	}
	if err := op.lockOpening(ctx); err != nil {
		return nil, err
	}
	if t, err = op.attachOrCreate(ctx); err != nil {
		return nil, err
	}
	if op.claim, err = op.table.Claim(); err != nil {
		return nil, err
	}
	if err := op.lockForeign(t); err != nil {
		return nil, err
	}
	fields, err := op.checkFields(t)
	if err != nil {
		return nil, err
	}
	rows, err := op.countRows(t.Rows())
	if err == nil {
		err = op.mapData(t)
	}
	if err != nil {
		return nil, err
	}
	t.SetLogger(op.Logger)
	t.repair, t.futex, t.pid = op.Repair, op.futex, os.Getpid()
	if err := t.join(op.Groups); err != nil {
		return nil, err
	}
	if err := cmp.Or(op.recordFields(fields), op.recordRows(t, rows), op.life.Unlock(opening)); err != nil {
		return nil, err
	}
	t.news.open()
	go t.guarded(func() { op.watchOver(t) })
	return t, nil
}

// explainAccess says why someone who may write a foreign file may not write its side table.
func (op *opener) explainAccess(err error) error {
	if op.foreign == nil || !errors.Is(err, fs.ErrPermission) {
		return err
	}
	side, missing := os.Stat(op.path)
	foreign, failed := op.foreign.OS().Stat()
	if missing != nil || failed != nil {
		return err
	}
	return fmt.Errorf("%w: it has mode %#o, and admits whom %s admitted when the table was made. That now has mode %#o: "+
		"have the owner give the table the same mode and group", err, side.Mode().Perm(), op.foreign.OS().Name(), foreign.Mode().Perm())
}

func (op *opener) readDefinition() (definition, error) {
	size, err := op.size()
	if err != nil {
		return definition{}, err
	}
	return readDefinition(op.table.OS(), size)
}

// attach maps the table as the file defines it.
func (op *opener) attach(ctx context.Context) (*Table, error) {
	d, err := op.readDefinition()
	switch {
	case err != nil:
	case op.Create && d.beside != op.Beside:
		err = fmt.Errorf("%w: only one of the two is a side table", ErrMismatch)
	case d.beside && op.foreign == nil:
		err = op.openForeign(ctx, d.groups)
	}
	if err != nil {
		return nil, err
	}
	return newTable(op.kernel, d)
}

func (op *opener) attachOrCreate(ctx context.Context) (*Table, error) {
	t, err := op.attach(ctx)
	anew := errors.Is(err, errEmpty) || errors.Is(err, errUnfinished)
	if !anew && op.outlivedForeign() {
		anew, err = op.judgeOutlived(t, err)
	}
	if !anew || !op.Create {
		return t, err
	}
	// Nobody uses this file, so whoever claims its name uses an earlier one.
	if err := mapped.CheckUnclaimed(op.path); err != nil {
		return nil, err
	}
	d := definition{version: version, owners: op.Owners, beside: op.Beside, groups: op.Groups}
	if op.RowSize != 0 {
		if _, err := op.countRows(0); err != nil {
			return nil, err
		}
		d.groups = op.Groups
	}
	if !d.beside || op.RowSize != 0 {
		d.version, d.key = keyedVersion, [2]uint64{rand.Uint64() | 1, rand.Uint64()} // from the runtime's ChaCha8
	}
	if d.owners == 0 { // as many as format 1 had by default
		d.owners = int(min(max(1<<23/max(d.locks(), 1), 64), 4096))
	}
	if err := op.write(d); err != nil {
		return nil, err
	}
	if t, err = op.attach(ctx); err == nil {
		t.blank = op.NewData
	}
	return t, err
}

// write makes the file a new table, whatever it held.
func (op *opener) write(d definition) error {
	start, groups := d.encode()
	size, err := op.size()
	put := func(b []byte, at int64) {
		if err == nil {
			_, err = op.table.OS().WriteAt(b, at)
		}
	}
	put(start, 0)
	zeros := make([]byte, 64<<10) // truncating would crash whoever inspects the file
	for at := int64(len(start)); at < size; at += int64(len(zeros)) {
		put(zeros[:min(size-at, int64(len(zeros)))], at)
	}
	if err == nil {
		err = op.table.Grow(d.size())
	}
	if put(groups, groupsAt); err == nil {
		err = op.sync()
	}
	put(magic[:], 0)
	return err
}

func (op *opener) openForeign(ctx context.Context, groups []Spec) (err error) {
	path, named := strings.CutSuffix(op.path, SideSuffix)
	if !named {
		return fmt.Errorf("a side table must be named after its foreign file, plus %q", SideSuffix)
	}
	if op.Foreign != nil {
		op.foreign = op.Foreign.Twin()
	} else if op.foreign, err = mapped.Open(path, mapped.Options{ReadOnly: op.ReadOnly}); err != nil {
		return err
	}
	if !op.Transient {
		op.foreign.Pin()
	}
	if !op.ReadOnly && !anyClosed(groups) {
		if err := op.foreign.Share(ctx); err != nil {
			return err
		}
	}
	for i := 0; i < len(op.Groups) && op.CheckFields == nil && err == nil; i++ {
		g := op.Groups[i]
		_, err = op.mapForeign(g.Offset+int64(g.Locks-1)*g.Stride, 8)
	}
	return err
}

func anyClosed(groups []Spec) bool {
	return slices.ContainsFunc(groups, func(g Spec) bool { return !g.Outsiders })
}

// outlivedForeign reports whether this is an unused side table of another file.
func (op *opener) outlivedForeign() bool {
	for _, r := range []mapped.Range{lives, heirs} {
		if locked, err := op.locked(r); op.foreign == nil || locked || err != nil {
			return false
		}
	}
	var exact, lasting [8]byte
	_, err1 := op.table.OS().ReadAt(exact[:], sharedAt+int64(unsafe.Offsetof(shared{}.foreign)))
	_, err2 := op.table.OS().ReadAt(lasting[:], sharedAt+int64(unsafe.Offsetof(shared{}.lastingForeign)))
	return err1 == nil && err2 == nil &&
		!identify(op.foreign).is(binary.LittleEndian.Uint64(exact[:]), binary.LittleEndian.Uint64(lasting[:]))
}

// judgeOutlived decides what becomes of such a table, given how attaching it went. It is
// kept only if the caller wants all its groups, since the rest may point at anything.
// It is not made anew if that would lose the marks on data that is still there.
func (op *opener) judgeOutlived(t *Table, attached error) (anew bool, err error) {
	if attached != nil && !errors.Is(attached, mapped.ErrShortFile) {
		return false, attached
	}
	// Whoever may not change the table's permissions leaves them as they were.
	if err := op.table.CopyAccess(op.foreign); err != nil && !errors.Is(err, fs.ErrPermission) {
		return false, err
	}
	var has []Spec
	if attached == nil {
		has = t.Groups()
	}
	fits := attached == nil && !slices.ContainsFunc(has, func(g Spec) bool { return !slices.ContainsFunc(op.Groups, g.same) })
	switch {
	case op.NewData:
		return true, nil
	case fits:
		return false, nil
	case anyClosed(has) || anyClosed(op.Groups):
		return false, fmt.Errorf("%w: it was made for another file of that name; only a program with all its locks can adopt it, "+
			"and deleting it loses its marks", ErrMismatch)
	}
	return op.Create, attached
}

// SideByte returns the one byte of the foreign file that the users of a side table lock.
// That keeps Chronicle's recovery out, and tells them from outsiders and from another table's users.
func (t *Table) SideByte() mapped.Range {
	return byteOf(lives, identify(t.sys.(*kernel).table).lasting|1)
}

// lockForeign takes that lock. If the table takes all users to be tracked, it refuses a
// foreign file that is in use through another side table, as under a second hard link.
func (op *opener) lockForeign(t *Table) error {
	if !t.beside {
		return nil
	}
	op.foreignLock = t.SideByte()
	if !anyClosed(t.Groups()) {
		return op.foreign.Narrow(op.foreignLock)
	}
	ok, err1 := op.foreign.TryLock(op.foreignLock, mapped.Shared)
	others, err2 := op.foreign.LockedExcept(lives, op.foreignLock.Start)
	if err := errors.Join(err1, err2); err != nil || ok && !others {
		return err
	}
	return fmt.Errorf("%w: its data file is in use through another side table, or by a program that has none", ErrMismatch)
}
