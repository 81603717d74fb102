package ledger

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"unsafe"

	"github.com/seglock/seglock/internal/mapped"
)

// docs/table-format.md describes the file, and agent/ writes it.
const (
	// Suffix follows the map's name in that of a ledger. Then comes its id in hex.
	Suffix = ".seglock-jvm-"

	magic      = "SEGLOCKJ\x01\x00\x00\x00"
	headerSize = 64
	lineSize   = int64(unsafe.Sizeof(Line{}))
)

// Byte returns the one byte of the map that the JVM of a ledger has locked.
func Byte(id int64) int64 { return 3<<61 + id }

// A Folder has the ledgers of one map mapped. It is for one goroutine at a time.
type Folder struct {
	dir, prefix string
	locks       int
	open        map[int64]*file
}

type file struct {
	*mapped.File
	Ledger
}

// NewFolder is for a map, by its real path, that has so many locks.
func NewFolder(path string, locks int) *Folder {
	return &Folder{filepath.Dir(path), filepath.Base(path) + Suffix, locks, map[int64]*file{}}
}

// List returns the ledgers that can be read. The JVM of any other shows by its byte of the
// map, as a user who keeps no records. What earlier calls have returned must not be used any more.
func (d *Folder) List() (all []Ledger, err error) {
	folder, err := os.Open(d.dir)
	if errors.Is(err, fs.ErrPermission) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer folder.Close()
	names, err := folder.Readdirnames(0)
	if err != nil {
		return nil, err
	}
	before := d.open
	d.open = map[int64]*file{}
	for _, name := range names {
		hex, ours := strings.CutPrefix(name, d.prefix)
		id, bad := strconv.ParseUint(hex, 16, 48)
		if !ours || bad != nil {
			continue
		}
		f := before[int64(id)]
		if delete(before, int64(id)); f == nil {
			if f = d.openLedger(name, int64(id)); f == nil {
				continue
			}
		}
		// A JVM locks its ledger before it writes the header. When in doubt it lives.
		locked, failed := f.LockedByOthers(mapped.Range{Len: 1}, mapped.Exclusive)
		f.Dead = !locked && failed == nil
		d.open[f.ID], all = f, append(all, f.Ledger)
	}
	return all, closeAll(before)
}

func (d *Folder) openLedger(name string, id int64) *file {
	f, err := mapped.Open(filepath.Join(d.dir, name), mapped.Options{ReadOnly: true})
	if err != nil {
		return nil
	}
	mem, err := f.Map(0, headerSize+int64(d.locks)*lineSize)
	if err != nil || string(mem[:len(magic)]) != magic || int(binary.LittleEndian.Uint32(mem[12:])) != d.locks {
		_ = f.Close() // it is read-only
		return nil
	}
	// The mapping is aligned and long enough, and a Line has no pointer.
	lines := unsafe.Slice((*Line)(unsafe.Pointer(&mem[headerSize])), d.locks)
	return &file{f, Ledger{ID: id, PID: int(binary.LittleEndian.Uint32(mem[16:])), Lines: lines}}
}

// Remove deletes a dead JVM's ledger, for a caller that has the turn to repair. Another
// user's may have to stay.
func (d *Folder) Remove(id int64) {
	_ = os.Remove(filepath.Join(d.dir, fmt.Sprintf("%s%012x", d.prefix, id)))
}

// Close unmaps the ledgers.
func (d *Folder) Close() error { return closeAll(d.open) }

func closeAll(files map[int64]*file) (err error) {
	for id, f := range files {
		err = errors.Join(err, f.Close())
		delete(files, id)
	}
	return err
}
