package engine

import (
	"cmp"
	"fmt"
	"slices"
)

// The user's own data, a struct or a slice, in the foreign file. All this is done under the
// opening lock. A slice grows in the order of file, groups and count, so that a kill leaves
// only room that the next growth uses.

// Rows returns how many rows a slice has now.
func (t *Table) Rows() int {
	t.enter()
	defer t.exit()
	return int(t.shared.rows.Load())
}

// countRows returns how many rows there are to be, and asks for their locks.
func (op *opener) countRows(recorded int) (int64, error) {
	if op.RowSize == 0 {
		return 0, nil
	}
	size, err := op.foreign.Size()
	rows := cmp.Or(int64(recorded), size/op.RowSize) // a new table adopts what is there
	op.Data = cmp.Or(op.Data, rows*op.RowSize)
	rows, op.Groups = max(rows, op.Data/op.RowSize), slices.Clone(op.Groups)
	for i := range op.Groups {
		op.Groups[i].Locks = int(min(rows, MaxRowLocks+1))
	}
	return rows, cmp.Or(err, CheckSpecs(op.Groups, true))
}

func (op *opener) recordRows(t *Table, rows int64) error {
	if op.RowSize == 0 || t.shared.rows.Swap(uint32(rows)) == uint32(rows) {
		return nil
	}
	return op.sync()
}

// mapData grows the foreign file only for a caller whose groups the table accepts.
func (op *opener) mapData(t *Table) (err error) {
	if op.Data == 0 {
		return nil
	}
	missing, err1 := t.missing(op.Groups)
	size, err2 := op.foreign.Size()
	if err := cmp.Or(err1, err2); err != nil {
		return err
	}
	// A recovery writes to every group's words, so none may lie in the caller's other fields.
	for _, g := range t.Groups() {
		if g.Outsiders != op.Groups[0].Outsiders || g.Grows != op.Groups[0].Grows || g.Offset < op.Data && !slices.ContainsFunc(op.Groups, g.same) {
			return fmt.Errorf("%w: it has group %+v, which the type lacks", ErrMismatch, g)
		}
	}
	needed := op.Data
	for _, g := range missing {
		needed = max(needed, int64(g.From+g.Locks)*op.RowSize)
		if err := op.checkUnused(g, size); err != nil {
			return err
		}
	}
	if err := op.foreign.Grow(needed); err != nil {
		return err
	}
	if len(missing) > 0 { // or after a power cut their words could lie beyond its end
		if err := op.foreign.OS().Sync(); err != nil {
			return err
		}
	}
	t.data, err = op.mapForeign(0, op.Data)
	return err
}

// checkUnused looks at those words of a new group that lie within the file's size so far.
func (op *opener) checkUnused(g Spec, size int64) error {
	if op.NewData || size < g.Offset+8 {
		return nil
	}
	data, err := op.mapForeign(0, size)
	if g.Locks = int(min(int64(g.Locks), (size-8-g.Offset)/max(g.Stride, 8)+1)); err != nil || g.EveryWord(data, func(state uint64) bool { return state == 0 }) {
		return err
	}
	return fmt.Errorf("%w: the file has data where the type has the new lock %s", ErrMismatch, g.Name)
}
