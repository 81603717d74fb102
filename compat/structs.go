package compat

import (
	"context"
	"encoding/binary"
	"fmt"
	"iter"
	"reflect"

	"github.com/seglock/seglock/rwulock"
)

// A Structs is a view of a [Map] whose values have a fixed size, as those of a value
// interface do, and for which the struct V stands. It is closed with the Map.
//
// V has numbers, booleans and arrays of them, little-endian and without gaps, as in package
// encoding/binary. A field called _ skips bytes. The header has only the size, so the order is
// for you to get right. Chronicle does not go by that of the interface's methods:
//
//  1. Fields come in the order of their @Group, those with none first.
//  2. Within a group, those with a volatile, ordered, atomic or compareAndSwap method come first.
//     Only they are aligned to their width. Then come the others, with no padding.
//  3. In each of those two parts the widest come first, and those of one width come as a
//     java.util.HashMap of all the names lists them.
//  4. A boolean is one bit, so put them last. Take several as a uint8, from its lowest bit.
//
// So give each field a @Group of its own if you can, or else see where known values lie with
// "seglock get". @Range, @Align, arrays and strings change a field's width or place.
type Structs[K Plain, V any] struct {
	m       *Map
	numbers map[string]number
}

// AsStructs returns such a view of m. It fails with [ErrType] if the header says that the keys
// are not K, or that the values do not have the size of V.
func AsStructs[K Plain, V any](m *Map) (Structs[K, V], error) {
	if err := checkType[K]("keys", m.header.Key); err != nil {
		return Structs[K, V]{}, err
	}
	typ, s, size := reflect.TypeFor[V](), Structs[K, V]{m, map[string]number{}}, int64(binary.Size(new(V)))
	if typ.Kind() != reflect.Struct || size <= 0 || !settable(typ) {
		return Structs[K, V]{}, fmt.Errorf("%w: %v is no struct of exported fields with fixed sizes", ErrType, typ)
	}
	if n, constant := m.data.ValueSize(); !constant {
		return Structs[K, V]{}, fmt.Errorf("%w: the values, of class %.200q, have no fixed size", ErrType, m.header.Value.Class)
	} else if n != size {
		return Structs[K, V]{}, fmt.Errorf("%w: the values, of class %.200q, have %d bytes, and %v has %d", ErrType, m.header.Value.Class, n, typ, size)
	}
	var offset int64
	for i := range typ.NumField() {
		f := typ.Field(i)
		n := number{offset: offset, size: int64(binary.Size(reflect.New(f.Type).Interface()))}
		if offset += n.size; f.IsExported() && (f.Type.Kind() == reflect.Int32 || f.Type.Kind() == reflect.Int64) {
			s.numbers[f.Name] = n
		}
	}
	return s, nil
}

func settable(typ reflect.Type) bool {
	if typ.Kind() == reflect.Array {
		return settable(typ.Elem())
	}
	for i := 0; typ.Kind() == reflect.Struct && i < typ.NumField(); i++ {
		if f := typ.Field(i); f.Name != "_" && (!f.IsExported() || !settable(f.Type)) {
			return false
		}
	}
	return true
}

func encodeStruct[V any](v *V) []byte {
	b, _ := binary.Append(nil, binary.LittleEndian, v) // AsStructs has checked the type
	return b
}

func decodeStruct[V any](b []byte) (v V, err error) {
	_, err = binary.Decode(b, binary.LittleEndian, &v)
	return v, err
}

// Get is [Map.Get].
func (s Structs[K, V]) Get(ctx context.Context, key K) (value V, err error) {
	err = s.m.View(ctx, encode(new(small), key), func(b []byte) (err error) {
		value, err = decodeStruct[V](b)
		return err
	})
	return value, err
}

// Put is [Map.Put]. It stores zeros for the fields called _.
func (s Structs[K, V]) Put(ctx context.Context, key K, value V) error {
	return s.m.Put(ctx, encode(new(small), key), encodeStruct(&value))
}

// Remove is [Map.Remove].
func (s Structs[K, V]) Remove(ctx context.Context, key K) error {
	return s.m.Remove(ctx, encode(new(small), key))
}

// Modify is [Map.Modify]. It stores only the bytes that fn has changed.
func (s Structs[K, V]) Modify(ctx context.Context, key K, fn func(value *V) error) error {
	return s.m.Modify(ctx, encode(new(small), key), func(b []byte) error {
		value, err := decodeStruct[V](b)
		before := encodeStruct(&value)
		if err == nil {
			err = fn(&value)
		}
		for i, after := range encodeStruct(&value) {
			if after != before[i] {
				b[i] = after
			}
		}
		return err
	})
}

// Add is [Map.AddLong] for the int64 or int32 field of V that has a name. An absent key is put
// with zeros in the other fields. In a value interface the field must be aligned to its width.
func (s Structs[K, V]) Add(ctx context.Context, key K, field string, delta int64) (sum int64, err error) {
	n := s.number(field, delta)
	if sum, err = s.m.add(ctx, encode(new(small), key), n, delta); n.size == 4 {
		sum = int64(int32(sum))
	}
	return sum, err
}

// CompareAndSwap is [Map.CompareAndSwapLong] for such a field.
func (s Structs[K, V]) CompareAndSwap(ctx context.Context, key K, field string, old, v int64) (bool, error) {
	return s.m.compareAndSwap(ctx, encode(new(small), key), s.number(field, v), old, v)
}

// number also refuses an operand that the field cannot hold.
func (s Structs[K, V]) number(field string, operand int64) number {
	n, ok := s.numbers[field]
	if !ok {
		n.err = fmt.Errorf("%w: %v has no field %q of type int64 or int32", ErrType, reflect.TypeFor[V](), field)
	} else if n.size == 4 && operand != int64(int32(operand)) {
		n.err = fmt.Errorf("%d is %w of the int32 field %s", operand, rwulock.ErrOutOfRange, field)
	}
	return n
}

// A StructPair is a key and its value.
type StructPair[K Plain, V any] struct {
	Key   K
	Value V
}

// All is [Map.All].
func (s Structs[K, V]) All(ctx context.Context) iter.Seq2[StructPair[K, V], error] {
	return func(yield func(StructPair[K, V], error) bool) {
		for e, err := range s.m.All(ctx) {
			var p StructPair[K, V]
			if err == nil {
				p.Key, err = decode[K](e.Key)
			}
			if err == nil {
				p.Value, err = decodeStruct[V](e.Value)
			}
			if !yield(p, err) {
				return
			}
		}
	}
}
