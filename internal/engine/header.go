package engine

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
)

// The parts of the file that are written once.

const (
	version = 2
	// keyedVersion has another hash of names, and groups that grow. A side table that has
	// no use for it stays open to release 814d5c1.
	keyedVersion = 3
	versionAt    = 8
	specSize     = 128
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
	Checksum, _                     uint32
	Key                             [2]uint64
}

type storedSpec struct {
	Name             [maxSpecName]byte
	Locks            uint32
	Order, Outsiders uint16
	Offset, Stride   int64
	Checksum         uint32 // of the rest, in a group that was added later
	Grows, From      uint32
	_                [28]byte
}

// A definition is what a table was created with.
type definition struct {
	version, owners int
	beside          bool
	groups          []Spec
	key             [2]uint64 // zero before keyedVersion
}

func (d definition) locks() (n int64) {
	for _, g := range d.groups {
		n += int64(g.Locks)
	}
	return n
}

// base returns where the first groups end, and the extents begin.
func (d definition) base() int64 {
	return groupsAt + int64(len(d.groups))*(specSize+cacheLine) + d.locks()*cacheLine
}

// size returns the least size of the file.
func (d definition) size() int64 {
	if d.version == 1 {
		return d.base() + int64(d.owners)*(cacheLine+8*d.notesInRow())
	}
	return d.base()
}

func encode[T header | storedSpec | []storedSpec](v T) []byte {
	b, _ := binary.Append(nil, binary.LittleEndian, v) // cannot fail for these types
	return b
}

// sum takes the version to be 1, so that a migration has only one word to change.
func (h header) sum(groups []storedSpec) uint32 {
	var key []byte
	if h.Version >= keyedVersion {
		key = encode(h)[32:]
	}
	h.Version = 1
	return crc32.ChecksumIEEE(slices.Concat(encode(h)[8:24], encode(groups), key))
}

func bit(b bool) uint16 {
	if b {
		return 1
	}
	return 0
}

func (g Spec) stored() storedSpec {
	s := storedSpec{Locks: uint32(g.Locks), Order: bit(g.Fair), Outsiders: bit(g.Outsiders), Offset: g.Offset, Stride: g.Stride}
	s.Grows, s.From = uint32(bit(g.Grows)), uint32(g.From)
	copy(s.Name[:], g.Name)
	return s
}

func (s storedSpec) spec() Spec {
	return Spec{string(bytes.TrimRight(s.Name[:], "\x00")), int(s.Locks), s.Order != 0, s.Outsiders != 0, s.Offset, s.Stride, s.Grows != 0, int(s.From)}
}

func encodeAdded(g Spec) []byte {
	s := g.stored()
	s.Checksum = crc32.ChecksumIEEE(encode(s))
	return encode(s)
}

func decodeAdded(b []byte, locks int, beside bool) (Spec, error) {
	var s storedSpec
	_, err := binary.Decode(b, binary.LittleEndian, &s)
	if g := s.spec(); err == nil && bytes.Equal(encodeAdded(g), b) && g.Locks == locks && g.fault(beside, maxLocks) == "" {
		return g, nil
	}
	return Spec{}, fmt.Errorf("%w: the definition of an added group is overwritten", ErrDamaged)
}

// encode returns the header of a file that is being created, and its groups.
func (d definition) encode() (start, groups []byte) {
	stored := make([]storedSpec, len(d.groups))
	for i, g := range d.groups {
		stored[i] = g.stored()
	}
	h := header{Magic: creating, Version: uint32(d.version), Groups: uint32(len(stored)), Owners: uint32(d.owners), Beside: uint32(bit(d.beside)), Key: d.key}
	h.Checksum = h.sum(stored)
	return encode(h), encode(stored)
}

// readDefinition reads and checks the fixed parts of a file of the given size.
func readDefinition(f io.ReaderAt, size int64) (d definition, err error) {
	var h header
	if _, err := f.ReadAt(h.Magic[:], 0); err != nil && !errors.Is(err, io.EOF) {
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
	switch err := binary.Read(io.NewSectionReader(f, 0, size), binary.LittleEndian, &h); {
	case err != nil:
		return d, errors.Join(short, err)
	case h.Version > keyedVersion:
		return d, fmt.Errorf("%w: version %d, where this release reads up to %d", ErrVersion, h.Version, keyedVersion)
	case h.Version == 0 || h.Groups > maxGroups || h.Owners == 0 || h.Owners > MaxOwners:
		return d, fmt.Errorf("%w: impossible header", ErrDamaged)
	}
	groups := make([]storedSpec, h.Groups)
	if err := binary.Read(io.NewSectionReader(f, groupsAt, size), binary.LittleEndian, groups); err != nil {
		return d, errors.Join(short, err)
	}
	if h.Checksum != h.sum(groups) {
		return d, fmt.Errorf("%w: wrong header checksum", ErrDamaged)
	}
	d = definition{version: int(h.Version), owners: int(h.Owners), beside: h.Beside != 0}
	if h.Version >= keyedVersion {
		d.key = h.Key
	}
	for _, g := range groups {
		d.groups = append(d.groups, g.spec())
	}
	if err := CheckSpecs(d.groups, d.beside); err != nil {
		return d, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	if size < d.size() {
		return d, short
	}
	return d, nil
}
