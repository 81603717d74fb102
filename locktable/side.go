package locktable

import (
	"context"
	"encoding/binary"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"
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
// A side table that is left over from an earlier file of that name is made anew.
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
	if op.foreign, err = mapped.Open(path, mapped.Options{ReadOnly: op.readOnly, KeepAtime: true}); err != nil {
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
	var was [8]byte
	if op.foreign == nil || lockedByOthers(op.table, lives) {
		return false
	}
	_, err := op.table.OS().ReadAt(was[:], sharedAt+int64(unsafe.Offsetof(shared{}.foreign)))
	return err == nil && binary.LittleEndian.Uint64(was[:]) != identity(op.foreign)
}

// shareAccess lets whoever may use the foreign file use a new side table, as far
// as this process may grant that.
func (op *opener) shareAccess() {
	if op.foreign != nil {
		op.table.CopyAccess(op.foreign)
	}
}

// wordsIntact reports whether the foreign file's words provably have not been reset
// since the table's last user had it in use. Chronicle's recovery writes the header,
// which changes the time of modification, and then maps the file, which changes the
// time of access. So if either is as it was, there has been no recovery.
func (t *Table) wordsIntact() bool {
	if t.files.foreign == nil {
		return true
	}
	modified, accessed, err := t.files.foreign.Times()
	return err == nil && (modified != 0 && uint64(modified) == t.modified.Load() ||
		accessed != 0 && uint64(accessed) == t.accessed.Load())
}

// stamp records the foreign file's times for wordsIntact.
func (t *Table) stamp() {
	if t.files.foreign == nil {
		return
	}
	if modified, accessed, err := t.files.foreign.Times(); err == nil {
		t.modified.Store(uint64(modified))
		t.accessed.Store(uint64(accessed))
	}
}

// watchOver recovers on behalf of outsiders, who are held up by the dead as much
// as the table's own waiters are but cannot do anything about it.
func (t *Table) watchOver() {
	tick := time.NewTicker(beat)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			t.mu.Lock()
			t.stamp() // not while the foreign file is being unlocked and closed
			t.mu.Unlock()
			t.inquest()
		case <-t.left:
			return
		}
	}
}
