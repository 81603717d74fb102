package locktable

import (
	"context"
	"encoding/binary"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"unsafe"

	"github.com/seglock/seglock/internal/mapped"
)

const sideSuffix = ".seglock"

// SidePath returns the path of a file's side table: its real path, with all
// symbolic links resolved, plus ".seglock". Users that reach the file by different
// hard links, or a bind mount of the file alone, find different tables. Each is an
// outsider to the others: the locks still work, but deaths go unnoticed.
func SidePath(foreign string) (string, error) {
	path, err := filepath.EvalSymlinks(foreign)
	if err == nil && !filepath.IsAbs(path) {
		var here string
		if here, err = filepath.Abs("."); err == nil {
			here, err = filepath.EvalSymlinks(here)
		}
		path = filepath.Join(here, path)
	}
	if err != nil {
		return "", err
	}
	return path + sideSuffix, nil
}

// Beside is [Create] for a side table, whose words lie in an existing foreign
// file, such as a Chronicle Map, at the places that the groups give. Nothing but
// those words is ever written there. The table holds the foreign file's shared
// lock while it is open, as a JVM does, which keeps Chronicle's recovery out.
//
// A side table that is left over from an earlier file of that name is made anew. A new
// one is open to whoever may use the foreign file. If that cannot be arranged for the
// foreign file's owner, none is made, and the error is [fs.ErrPermission].
func Beside(ctx context.Context, foreign string, c Config) (*Table, error) {
	c, err := c.complete(true)
	if err != nil {
		return nil, err
	}
	var offsets []int64
	for _, g := range c.Groups {
		for i := range int64(g.Locks) {
			offsets = append(offsets, g.Offset+i*g.Stride)
		}
	}
	slices.Sort(offsets)
	if len(slices.Compact(offsets)) != c.locks() {
		return nil, fmt.Errorf("%w: two locks have the same word", ErrConfig)
	}
	path, err := SidePath(foreign)
	if err != nil {
		return nil, err
	}
	return open(ctx, path, mapped.Options{Create: true}, &definition{c, true})
}

func (op *opener) openForeign(ctx context.Context, d definition) (err error) {
	path, named := strings.CutSuffix(op.path, sideSuffix)
	if !named {
		return fmt.Errorf("a side table must be named after its foreign file, plus %q", sideSuffix)
	}
	if op.foreign, err = mapped.Open(path, mapped.Options{ReadOnly: op.readOnly}); err != nil {
		return err
	}
	if !op.readOnly {
		if err := op.foreign.Share(ctx); err != nil {
			return err
		}
	}
	op.foreign.Pin()
	for _, g := range d.Groups {
		region, err := op.foreign.Map(g.Offset, int64(g.Locks-1)*g.Stride+8)
		if err != nil {
			return err
		}
		op.regions = append(op.regions, region)
	}
	return nil
}

// outlivedForeign reports whether this is an unused side table of another file.
func (op *opener) outlivedForeign() bool {
	if op.foreign == nil || anyoneLives(op.table) {
		return false
	}
	var exact, lasting [8]byte
	_, err1 := op.table.OS().ReadAt(exact[:], sharedAt+int64(unsafe.Offsetof(shared{}.foreign)))
	_, err2 := op.table.OS().ReadAt(lasting[:], sharedAt+int64(unsafe.Offsetof(shared{}.lastingForeign)))
	return err1 == nil && err2 == nil &&
		!identify(op.foreign).is(binary.LittleEndian.Uint64(exact[:]), binary.LittleEndian.Uint64(lasting[:]))
}
