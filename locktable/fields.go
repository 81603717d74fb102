package locktable

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/seglock/seglock/rwulock"
)

// Finding the locks and numbers in a user's type.

// A field is a lock or a number in a type, once for each index of the arrays around it.
type field struct {
	path         string // with "[]" for each array
	offset, size int64
	arrays       []array // from the outermost in
	lock         bool
}

type array struct {
	length int
	stride int64
}

func fieldsOf(typ reflect.Type, path string) (fields []field, err error) {
	switch kind, lock := typ.Kind(), typ == reflect.TypeFor[rwulock.Lock](); {
	case lock, kind >= reflect.Bool && kind <= reflect.Complex128:
		return []field{{path: path, size: int64(typ.Size()), lock: lock}}, nil
	case kind == reflect.Array:
		fields, err = fieldsOf(typ.Elem(), path+"[]")
		for i := range fields {
			fields[i].arrays = slices.Insert(fields[i].arrays, 0, array{typ.Len(), int64(typ.Elem().Size())})
		}
		return fields[:len(fields)*min(typ.Len(), 1)], err
	case kind == reflect.Struct:
		for i := range typ.NumField() {
			inner, err := fieldsOf(typ.Field(i).Type, path+"."+typ.Field(i).Name)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", typ.Field(i).Name, err)
			}
			for _, f := range inner {
				if f.offset += int64(typ.Field(i).Offset); f.lock || typ.Field(i).Name != "_" {
					fields = append(fields, f)
				}
			}
		}
		return fields, nil
	}
	return nil, fmt.Errorf("%v has a pointer, which means nothing to another process", typ)
}

// appendGroups makes one group of f's longest array, for each index of the others.
func (f field) appendGroups(groups []Group, outsiders bool) []Group {
	if len(f.arrays) <= 1 {
		only := append(f.arrays, array{length: 1})[0]
		name := cmp.Or(strings.TrimPrefix(strings.Replace(f.path, "[]", "", 1), "."), "locks")
		return append(groups, Group{Name: name, Locks: only.length, Outsiders: outsiders, Offset: f.offset, Stride: only.stride})
	}
	at, brackets := 0, strings.Index(f.path, "[]")
	if last := len(f.arrays) - 1; f.arrays[last].length < f.arrays[0].length {
		at, brackets = last, strings.LastIndex(f.path, "[]")
	}
	for i := range f.arrays[at].length {
		groups = field{
			path:   fmt.Sprintf("%s[%d]%s", f.path[:brackets], i, f.path[brackets+2:]),
			offset: f.offset + int64(i)*f.arrays[at].stride,
			arrays: slices.Delete(slices.Clone(f.arrays), at, at+1),
		}.appendGroups(groups, outsiders)
	}
	return groups
}
