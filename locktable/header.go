package locktable

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/seglock/seglock/internal/mapped"
)

// The parts of the file that never change.

const (
	version   = 1
	groupSize = 128
)

var (
	magic = [8]byte([]byte("SEGLOCKT"))
	// creating stands in for magic until the file is whole. It tells what a killed
	// creator left, which may be overwritten, from somebody's data.
	creating = [8]byte([]byte("SEGLOCK?"))

	errUnfinished = fmt.Errorf("%w: its creation was not finished", ErrDamaged)
	errEmpty      = fmt.Errorf("%w: the file is empty", ErrNotTable)
)

type header struct {
	Magic                           [8]byte
	Version, Groups, Owners, Beside uint32
	Checksum                        uint32 // of the four fields before it and the groups
}

type groupRecord struct {
	Name             [maxNameLen]byte
	Locks            uint32
	Order, Outsiders uint16
	Offset, Stride   int64
	_                [40]byte
}

// A definition is what the fixed parts say.
type definition struct {
	Config
	beside bool
}

func encode[T header | []groupRecord | uint64](v T) []byte {
	b, _ := binary.Append(nil, binary.LittleEndian, v) // cannot fail for these types
	return b
}

func (h header) sum(groups []groupRecord) uint32 {
	return crc32.ChecksumIEEE(append(encode(h)[8:24], encode(groups)...))
}

func bit(b bool) uint16 {
	if b {
		return 1
	}
	return 0
}

// write makes f a new table, whatever it held. The caller has the opening lock.
func (d definition) write(f *mapped.File) error {
	groups := make([]groupRecord, len(d.Groups))
	for i, g := range d.Groups {
		groups[i] = groupRecord{Locks: uint32(g.Locks), Order: uint16(g.Order), Outsiders: bit(g.Outsiders), Offset: g.Offset, Stride: g.Stride}
		copy(groups[i].Name[:], g.Name)
	}
	h := header{Magic: creating, Version: version, Groups: uint32(len(groups)), Owners: uint32(d.Owners), Beside: uint32(bit(d.beside))}
	h.Checksum = h.sum(groups)
	start := encode(h)
	put := func(b []byte, at int64) func() error {
		return func() error { _, err := f.OS().WriteAt(b, at); return err }
	}
	for _, step := range []func() error{
		put(start, 0),
		func() error { return zero(f, int64(len(start))) },
		func() error { return f.Grow(fileSize(d.Config)) },
		put(encode(groups), groupsAt),
		f.OS().Sync,
		put(magic[:], 0),
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// zero clears f from an offset on. Truncating it would crash whoever inspects it.
func zero(f *mapped.File, from int64) error {
	size, err := f.Size()
	zeros := make([]byte, 64<<10)
	for ; err == nil && from < size; from += int64(len(zeros)) {
		_, err = f.OS().WriteAt(zeros[:min(size-from, int64(len(zeros)))], from)
	}
	return err
}

// readDefinition reads and checks the fixed parts of f.
func readDefinition(f *mapped.File) (d definition, err error) {
	size, err := f.Size()
	if err != nil {
		return d, err
	}
	var h header
	from := func(at int64) io.Reader { return io.NewSectionReader(f.OS(), at, size) }
	if _, err := f.OS().ReadAt(h.Magic[:], 0); err != nil && !errors.Is(err, io.EOF) {
		return d, err
	}
	switch {
	case size == 0:
		return d, errEmpty
	case h.Magic == creating:
		return d, errUnfinished
	case h.Magic != magic:
		return d, ErrNotTable
	}
	short := fmt.Errorf("%w: it was cut to %d bytes", ErrDamaged, size)
	switch err := binary.Read(from(0), binary.LittleEndian, &h); {
	case err != nil:
		return d, errors.Join(short, err)
	case h.Version > version:
		return d, fmt.Errorf("%w: version %d, where this release reads up to %d", ErrVersion, h.Version, version)
	case h.Version == 0 || h.Groups > maxGroups || h.Owners == 0:
		return d, fmt.Errorf("%w: impossible header", ErrDamaged)
	}
	groups := make([]groupRecord, h.Groups)
	if err := binary.Read(from(groupsAt), binary.LittleEndian, groups); err != nil {
		return d, errors.Join(short, err)
	}
	if h.Checksum != h.sum(groups) {
		return d, fmt.Errorf("%w: wrong header checksum", ErrDamaged)
	}
	d.Owners, d.beside = int(h.Owners), h.Beside != 0
	for _, g := range groups {
		name := string(bytes.TrimRight(g.Name[:], "\x00"))
		d.Groups = append(d.Groups, Group{name, int(g.Locks), Order(g.Order), g.Outsiders != 0, g.Offset, g.Stride})
	}
	if d.Config, err = d.complete(d.beside); err != nil {
		return d, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	if size < fileSize(d.Config) {
		return d, short
	}
	return d, nil
}
