package locktable

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
)

// A struct's side table lists the fields of every version of the type that has used it.
// An entry is the CRC-32 of a field's path, and then as varints its offset, its size, the
// number of arrays around it, and the length and stride of each.

func (f field) nameSum() uint32 { return crc32.ChecksumIEEE([]byte(f.path)) }

func (f field) encode() []byte {
	b := binary.LittleEndian.AppendUint32(nil, f.nameSum())
	numbers := []int64{f.offset, f.size, int64(len(f.arrays))}
	for _, a := range f.arrays {
		numbers = append(numbers, int64(a.length), a.stride)
	}
	for _, n := range numbers {
		b = binary.AppendUvarint(b, uint64(n))
	}
	return b
}

// decodeField takes an entry off a list, whose checksum was right.
func decodeField(list *bytes.Buffer) (nameSum uint32, f field) {
	_ = binary.Read(list, binary.LittleEndian, &nameSum)
	next := func() int64 { n, _ := binary.ReadUvarint(list); return int64(n) }
	f.offset, f.size = next(), next()
	for n := next(); n > 0 && list.Len() > 0; n-- {
		f.arrays = append(f.arrays, array{int(next()), next()})
	}
	return nameSum, f
}

// checkLayout refuses fields that would misread what the recorded ones wrote. It returns
// the entries that are new, as far as there is room.
func checkLayout(fields []field, recorded []byte, room int) (more []byte, err error) {
	sums := make([]uint32, len(fields))
	for i, f := range fields {
		sums[i] = f.nameSum()
	}
	known := make([]bool, len(fields))
	var overlap error
	for list := bytes.NewBuffer(recorded); list.Len() > 0; {
		sum, old := decodeField(list)
		if i := slices.Index(sums, sum); i >= 0 {
			f := fields[i]
			if f.offset != old.offset || f.size != old.size || !slices.EqualFunc(f.arrays, old.arrays, sameStride) {
				return nil, f.mismatch(f.offset, old, old.offset)
			}
			known[i] = known[i] || slices.EqualFunc(f.arrays, old.arrays, func(now, was array) bool { return now.length <= was.length })
		}
		overlap = cmp.Or(overlap, checkOverlap(fields, old))
	}
	for i, f := range fields {
		if entry := f.encode(); !known[i] && len(more)+len(entry) <= room {
			more = append(more, entry...)
		}
	}
	return more, overlap
}

func sameStride(a, b array) bool { return a.stride == b.stride || a.length == 1 || b.length == 1 }

// checkOverlap goes by place alone, and so also for a field that was renamed. A number may
// lie where another of its size did, or where none did.
func checkOverlap(fields []field, old field) error {
	for _, at := range old.samples() {
		for _, f := range fields {
			for b := at; b < at+old.size; b++ {
				if start, ok := f.covering(b); ok && (start != at || f.size != old.size) {
					return f.mismatch(start, old, at)
				}
			}
		}
	}
	return nil
}

// samples returns the offsets of f's first element, and of the second and last along each array.
func (f field) samples() []int64 {
	offsets, last := []int64{f.offset}, f.offset
	for _, a := range f.arrays {
		last += int64(a.length-1) * a.stride
		offsets = append(offsets, f.offset+int64(min(a.length-1, 1))*a.stride, last)
	}
	return offsets
}

// covering returns the offset of the element of f that has a byte, if there is one.
func (f field) covering(at int64) (start int64, ok bool) {
	if start = f.offset; at < start {
		return 0, false
	}
	for _, a := range f.arrays {
		start += min((at-start)/a.stride, int64(a.length-1)) * a.stride
	}
	return start, at < start+f.size
}

func (f field) mismatch(at int64, old field, oldAt int64) error {
	place := func(f field, at int64) string {
		text := fmt.Sprintf("%d bytes at offset %d", f.size, at)
		for _, a := range f.arrays {
			text += fmt.Sprintf(", every %d", a.stride)
		}
		return text
	}
	return fmt.Errorf("%w: the type's field %s has %s, where the file was written with %s",
		ErrMismatch, strings.TrimPrefix(f.path, "."), place(f, at), place(old, oldAt))
}
