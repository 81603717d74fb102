package compat

import (
	"bytes"
	"context"
	"fmt"
	"iter"
)

// Plain is the Go types that stand for Java's common ones: int32 for Integer and
// IntValue, int64 for Long and LongValue, float64 for Double and DoubleValue, string for
// String and its kin, and struct{} for the values of a set. []byte stands for any type.
type Plain interface {
	int32 | int64 | float64 | string | []byte | struct{}
}

// A Typed is a view of a [Map] that takes and returns Go values. Its methods are the
// Map's of the same names, and it is closed with the Map.
type Typed[K, V Plain] struct{ m *Map }

// As returns a typed view of m. It fails with [ErrType] if the header says that the
// keys are not K, or the values not V.
func As[K, V Plain](m *Map) (Typed[K, V], error) {
	if err := checkType[K]("keys", m.header.Key); err != nil {
		return Typed[K, V]{}, err
	}
	if err := checkType[V]("values", m.header.Value); err != nil {
		return Typed[K, V]{}, err
	}
	return Typed[K, V]{m}, nil
}

func checkType[T Plain](what string, t Type) error {
	var zero T
	var form Form
	var class string
	switch any(zero).(type) {
	case int32:
		form, class = Integer, "IntValue"
	case int64:
		form, class = Long, "LongValue"
	case float64:
		form, class = Double, "DoubleValue"
	case string:
		form = String
	case struct{}:
		form = None
	default:
		return nil
	}
	if t.Form == form || class != "" && t.isValue(class) {
		return nil
	}
	return fmt.Errorf("%w: the %s are of class %.200q and form %v, not %T", ErrType, what, t.Class, t.Form, zero)
}

// isValue reports whether t is one of Chronicle's own value interfaces.
func (t Type) isValue(name string) bool {
	return t.Class == name || t.Class == "net.openhft.chronicle.core.values."+name
}

// small is room on the stack for most keys and values.
type small [64]byte

func encode[T Plain](room *small, v T) []byte {
	switch v := any(v).(type) {
	case int32:
		return AppendInteger(room[:0], v)
	case int64:
		return AppendLong(room[:0], v)
	case float64:
		return AppendDouble(room[:0], v)
	case string:
		return AppendString(room[:0], v)
	case []byte:
		return v
	}
	return nil
}

// decode returns a value that shares no memory with b.
func decode[T Plain](b []byte) (v T, err error) {
	switch p := any(&v).(type) {
	case *int32:
		*p, err = ParseInteger(b)
	case *int64:
		*p, err = ParseLong(b)
	case *float64:
		*p, err = ParseDouble(b)
	case *string:
		*p = ParseString(b)
	case *[]byte:
		*p = bytes.Clone(b)
	}
	return v, err
}

// Get is [Map.Get].
func (t Typed[K, V]) Get(ctx context.Context, key K) (value V, err error) {
	err = t.m.View(ctx, encode(new(small), key), func(b []byte) (err error) {
		value, err = decode[V](b)
		return err
	})
	return value, err
}

// Put is [Map.Put].
func (t Typed[K, V]) Put(ctx context.Context, key K, value V) error {
	return t.m.Put(ctx, encode(new(small), key), encode(new(small), value))
}

// PutIfAbsent is [Map.PutIfAbsent].
func (t Typed[K, V]) PutIfAbsent(ctx context.Context, key K, value V) (stored bool, err error) {
	return t.m.PutIfAbsent(ctx, encode(new(small), key), encode(new(small), value))
}

// Remove is [Map.Remove].
func (t Typed[K, V]) Remove(ctx context.Context, key K) error {
	return t.m.Remove(ctx, encode(new(small), key))
}

// Compute is [Map.Compute]. For an absent key, old is the zero value.
func (t Typed[K, V]) Compute(ctx context.Context, key K, fn func(old V, found bool) (value V, keep bool, err error)) error {
	return t.m.Compute(ctx, encode(new(small), key), func(b []byte, found bool) (_ []byte, keep bool, err error) {
		var value V
		if found {
			if value, err = decode[V](b); err != nil {
				return nil, false, err
			}
		}
		value, keep, err = fn(value, found)
		return encode(new(small), value), keep, err
	})
}

// Add is [Map.AddLong] or [Map.AddInteger]. Unless V is int64 or int32 it fails with [ErrType].
func (t Typed[K, V]) Add(ctx context.Context, key K, delta V) (sum V, err error) {
	switch p, k := any(&delta), encode(new(small), key); p := p.(type) {
	case *int32:
		*p, err = t.m.AddInteger(ctx, k, *p)
	case *int64:
		*p, err = t.m.AddLong(ctx, k, *p)
	default:
		return sum, errNoNumber
	}
	return delta, err
}

// CompareAndSwap is [Map.CompareAndSwapLong] or [Map.CompareAndSwapInteger], for the
// values of [Typed.Add].
func (t Typed[K, V]) CompareAndSwap(ctx context.Context, key K, old, v V) (bool, error) {
	switch old := any(old).(type) {
	case int32:
		return t.m.CompareAndSwapInteger(ctx, encode(new(small), key), old, any(v).(int32))
	case int64:
		return t.m.CompareAndSwapLong(ctx, encode(new(small), key), old, any(v).(int64))
	}
	return false, errNoNumber
}

var errNoNumber = fmt.Errorf("%w: the view's values are neither int32 nor int64", ErrType)

// A Pair is a key and its value, which the caller may keep.
type Pair[K, V Plain] struct {
	Key   K
	Value V
}

// All is [Map.All].
func (t Typed[K, V]) All(ctx context.Context) iter.Seq2[Pair[K, V], error] {
	return func(yield func(Pair[K, V], error) bool) {
		for e, err := range t.m.All(ctx) {
			var p Pair[K, V]
			if err == nil {
				p.Key, err = decode[K](e.Key)
			}
			if err == nil {
				p.Value, err = decode[V](e.Value)
			}
			if !yield(p, err) {
				return
			}
		}
	}
}
