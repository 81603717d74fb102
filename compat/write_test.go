package compat

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/race"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
)

// A walk makes random changes to a map, and knows what it must then hold.
type walk struct {
	*rand.Rand
	m    *Map
	keys [][]byte
	want map[string]string
}

func newWalk(t testing.TB, m *Map, seed uint64) *walk {
	w := &walk{Rand: rand.New(rand.NewPCG(seed, 0)), m: m, want: contents(t, m)}
	for _, key := range slices.Sorted(maps.Keys(w.want)) {
		w.keys = append(w.keys, []byte(key))
	}
	for n := range 2*len(w.keys) + 60 {
		key := []byte(strconv.Itoa(n) + strings.Repeat("k", n%11))
		if m.data.CheckKey(key) != nil {
			key = long(int64(1000 + n))[:len(w.keys[0])]
		}
		w.keys = append(w.keys, key)
	}
	return w
}

// next returns a key and its new value, which is nil for a removal.
func (w *walk) next() (key, value []byte) {
	if key = w.keys[w.IntN(len(w.keys))]; w.IntN(4) == 0 {
		return key, nil
	}
	size, constant := w.m.data.ValueSize()
	if !constant {
		size = w.Int64N([]int64{8, 40, 40, 200}[w.IntN(4)])
	}
	return key, bytes.Repeat([]byte{byte('a' + w.IntN(26))}, int(size))
}

// apply reports whether the map took the change.
func (w *walk) apply(t testing.TB, key, value []byte) bool {
	_, present := w.want[string(key)]
	var err error
	switch {
	case w.IntN(4) == 0:
		err = w.m.Compute(t.Context(), key, func(old []byte, found bool) ([]byte, bool, error) {
			require.Equal(t, present, found)
			require.Equal(t, w.want[string(key)], string(old))
			return value, value != nil, nil
		})
	case value != nil:
		err = w.m.Put(t.Context(), key, value)
	case present:
		err = w.m.Remove(t.Context(), key)
	default:
		require.ErrorIs(t, w.m.Remove(t.Context(), key), ErrNotFound)
	}
	if errors.Is(err, ErrFull) || errors.Is(err, ErrTooLarge) {
		return false
	}
	require.NoError(t, err)
	if delete(w.want, string(key)); value != nil {
		w.want[string(key)] = string(value)
	}
	return true
}

func TestRandomChangesKeepEverySampleSound(t *testing.T) {
	for _, name := range writableSamples(t) {
		t.Run(name, func(t *testing.T) {
			m := openSample(t, name)
			w, taken := newWalk(t, m, 1), 0
			for i := range 5000 {
				if key, value := w.next(); w.apply(t, key, value) {
					taken++
				}
				if i%100 == 99 {
					require.Equal(t, w.want, contents(t, m))
					require.EqualValues(t, len(w.want), requireSound(t, pathOf(m)).Entries)
					require.EqualValues(t, len(w.want), proctest.Must(m.Len(t.Context())))
				}
			}
			require.Greater(t, taken, 1500)
		})
	}
}

func TestARefusedChangeChangesNothing(t *testing.T) {
	ctx := t.Context()
	refused := func(m *Map, want error, cause string, change func() error) {
		t.Helper()
		before := readFile(t, pathOf(m))
		err := change()
		require.ErrorIs(t, err, want)
		require.ErrorContains(t, err, cause)
		require.True(t, bytes.Equal(before, readFile(t, pathOf(m))))
	}
	m := openSample(t, "long-long")
	refused(m, ErrLength, "key: wrong length: 1 bytes where 8", func() error { return m.Put(ctx, []byte{1}, long(1)) })
	refused(m, ErrLength, "key", func() error { return m.Remove(ctx, nil) })
	for _, key := range []int64{1, 1000} {
		refused(m, ErrLength, "value: wrong length: 9 bytes", func() error { return m.Put(ctx, long(key), make([]byte, 9)) })
	}
	refused(m, ErrType, "no integer of 4 bytes", func() error { _, err := m.AddInteger(ctx, long(1), 1); return err })
	refused(m, context.Canceled, "", func() error {
		return m.Compute(ctx, long(1), func(old []byte, _ bool) ([]byte, bool, error) { clear(old); return old, true, context.Canceled })
	})
	require.Panics(t, func() { _ = m.Compute(ctx, long(1), func([]byte, bool) ([]byte, bool, error) { panic("in fn") }) })

	reader := m.SegmentFor(long(1))
	require.NoError(t, reader.ReadLock(ctx))
	refused(m, context.DeadlineExceeded, "segment", func() error { return m.Put(briefly(t), long(1), long(2)) })
	refused(m, context.DeadlineExceeded, "segment", func() error { return m.Remove(briefly(t), long(1)) })
	require.NoError(t, reader.ReadUnlock())

	m = openSample(t, "tiers")
	for _, key := range []string{"new", "23"} {
		refused(m, ErrTooLarge, "the limit is 48", func() error { return m.Put(ctx, []byte(key), make([]byte, 400)) })
	}
	global := proctest.Must(m.GlobalLock())
	require.NoError(t, global.WriteLock(ctx))
	refused(m, context.DeadlineExceeded, "global lock", func() error { return m.Put(briefly(t), []byte("23"), make([]byte, 370)) })
	require.NoError(t, global.WriteUnlock())
	for n := int64(0); m.Put(ctx, long(n), make([]byte, 360)) == nil; n++ {
		require.Less(t, n, int64(100))
	}
	require.Greater(t, len(readFile(t, pathOf(m))), len(sampleBytes(t, "tiers")))
	for _, key := range []string{"new", "23"} {
		refused(m, ErrFull, "beyond the 40 in use", func() error { return m.Put(ctx, []byte(key), make([]byte, 360)) })
	}
	requireSound(t, pathOf(m))

	for _, name := range []string{"replicated", "replicated-subclass", "custom-sizes"} {
		m = openSample(t, name)
		refused(m, errors.ErrUnsupported, "", func() error { return m.Put(ctx, long(1), long(1)) })
		refused(m, errors.ErrUnsupported, "", func() error { return m.Remove(ctx, long(1)) })
	}
	m = mustOpen(t, OpenReadOnly, samplePath(t, "long-long"))
	refused(m, offheap.ErrReadOnly, "", func() error { return m.Put(ctx, long(1), long(1)) })
	m = openSample(t, "long-long")
	require.NoError(t, m.Close())
	refused(m, offheap.ErrClosed, "", func() error { return m.Put(ctx, long(1), long(1)) })
}

func TestAnInsertGoesOnBesideReaders(t *testing.T) {
	m, key := openSample(t, "long-long"), long(1000)
	require.NoError(t, m.SegmentFor(key).Read(t.Context(), func() error {
		for i, want := range []bool{true, false} {
			require.Equal(t, want, proctest.Must(m.PutIfAbsent(t.Context(), key, long(int64(i+7)))))
		}
		return nil
	}))
	require.EqualValues(t, 7, getLong(t, m, 1000))
}

func TestComputeChangesTheLength(t *testing.T) {
	m := openSample(t, "string-string")
	for _, want := range []string{"short", "ab", strings.Repeat("long", 40), ""} {
		require.NoError(t, m.Compute(t.Context(), []byte("23"), func(v []byte, _ bool) ([]byte, bool, error) {
			return AppendString(v[:0], want), true, nil
		}))
		require.Equal(t, want, contents(t, m)["23"])
	}
}

func TestWritingAllocatesNothing(t *testing.T) {
	if race.Enabled {
		t.Skip("the detector sends every lock down the slow path")
	}
	m, ctx := openSample(t, "long-long"), t.Context()
	typed, key := proctest.Must(As[int64, int64](m)), long(1000)
	texts := proctest.Must(As[string, string](openSample(t, "string-string")))
	require.Zero(t, testing.AllocsPerRun(10, func() {
		if err := errors.Join(m.Put(ctx, key, key), m.Put(ctx, key, key), m.Remove(ctx, key), typed.Put(ctx, 2000, 1),
			texts.Put(ctx, "23", "a"), texts.Put(ctx, "23", "a value that is long enough to be moved")); err != nil {
			t.Fatal(err)
		}
		proctest.Must(m.AddLong(ctx, long(1), 1))
	}))
}

func TestNumbers(t *testing.T) {
	ctx := t.Context()
	for _, name := range []string{"long-long", "long-values"} {
		m := openSample(t, name)
		numbers := proctest.Must(As[int64, int64](m))
		require.EqualValues(t, 3, proctest.Must(numbers.Add(ctx, 5, -2)))
		require.EqualValues(t, -9, proctest.Must(numbers.Add(ctx, 500, -9)))
		require.False(t, proctest.Must(numbers.CompareAndSwap(ctx, 5, 5, 1)))
		require.True(t, proctest.Must(numbers.CompareAndSwap(ctx, 5, 3, math.MaxInt64)))
		require.EqualValues(t, int64(math.MinInt64), proctest.Must(numbers.Add(ctx, 5, 1)))
		_, err := numbers.CompareAndSwap(ctx, 501, 0, 1)
		require.ErrorIs(t, err, ErrNotFound)
		require.Zero(t, requireSound(t, pathOf(m)).Unchecked, "the checksums were renewed")
	}
	small := proctest.Must(As[int64, int32](openSample(t, "int-values")))
	require.True(t, proctest.Must(small.CompareAndSwap(ctx, 5, 5, -1)))
	require.True(t, proctest.Must(small.CompareAndSwap(ctx, 5, -1, math.MaxInt32)))
	require.EqualValues(t, math.MinInt32, proctest.Must(small.Add(ctx, 5, 1)))
	require.EqualValues(t, math.MinInt32, proctest.Must(small.Get(ctx, 5)))
	require.EqualValues(t, -4, proctest.Must(small.Add(ctx, 500, -4)))

	_, err := openSample(t, "int-double").AddLong(ctx, AppendInteger(nil, 1), 1)
	require.ErrorIs(t, err, ErrType)
	_, err = proctest.Must(As[string, string](openSample(t, "string-string"))).Add(ctx, "23", "x")
	require.ErrorIs(t, err, ErrType)
}

func TestTypedView(t *testing.T) {
	ctx, m := t.Context(), openSample(t, "string-string")
	_, err := As[int64, string](m)
	require.ErrorIs(t, err, ErrType)
	require.ErrorContains(t, err, `the keys are of class "String" and form string, not int64`)
	_, err = As[int64, float64](openSample(t, "long-values"))
	require.ErrorIs(t, err, ErrType)
	_, err = As[string, string](openSample(t, "apostrophe"))
	require.ErrorIs(t, err, ErrType, "a custom marshaller")

	texts := proctest.Must(As[string, string](m))
	require.Equal(t, "naïve😀", proctest.Must(texts.Get(ctx, "é€😀")))
	require.True(t, proctest.Must(texts.PutIfAbsent(ctx, "😀", "a")))
	require.NoError(t, texts.Compute(ctx, "😀", func(old string, found bool) (string, bool, error) { return old + "😀", found, nil }))
	require.NoError(t, texts.Remove(ctx, "23"))
	_, err = texts.Get(ctx, "23")
	require.ErrorIs(t, err, ErrNotFound)
	all := map[string]string{}
	for p, err := range texts.All(ctx) {
		require.NoError(t, err)
		all[p.Key] = p.Value
	}
	require.Len(t, all, len(contents(t, m)))
	require.Equal(t, "a😀", all["😀"])

	raw := proctest.Must(As[[]byte, []byte](m))
	clear(proctest.Must(raw.Get(ctx, AppendString(nil, "😀"))))
	require.Equal(t, "a😀", proctest.Must(texts.Get(ctx, "😀")), "that was a copy")
	set := proctest.Must(As[string, struct{}](openSample(t, "set")))
	require.True(t, proctest.Must(set.PutIfAbsent(ctx, "new", struct{}{})))
	require.Equal(t, 3.5, proctest.Must(proctest.Must(As[int32, float64](openSample(t, "int-double"))).Get(ctx, 3)))
}

func TestManyGoroutinesGrowAMap(t *testing.T) {
	for _, open := range []opener{Open, OpenTracked} {
		m := mustOpen(t, open, samplePath(t, "3.20.84"))
		texts := proctest.Must(As[string, string](m))
		var all sync.WaitGroup
		for n := range 1000 {
			all.Go(func() {
				assert.NoError(t, texts.Compute(t.Context(), "n"+strconv.Itoa(n%100), func(old string, _ bool) (string, bool, error) {
					return old + "12345", true, nil
				}))
			})
		}
		all.Wait()
		for n := range 100 {
			require.Len(t, proctest.Must(texts.Get(t.Context(), "n"+strconv.Itoa(n))), 50)
		}
		requireSound(t, pathOf(m))
	}
}

func BenchmarkPut(b *testing.B) {
	m, ctx := openSample(b, "long-long"), b.Context()
	var keys [32][]byte
	for i := range keys {
		keys[i] = long(int64(i))
	}
	for i := 0; b.Loop(); i++ {
		if err := m.Put(ctx, keys[i&31], keys[i>>5&31]); err != nil {
			b.Fatal(err)
		}
	}
}

func TestFloatingValuesAreNoIntegers(t *testing.T) {
	as := func(sample, from, to string) *Map {
		return mustOpen(t, Open, writeFile(t, withHeader(t, sampleBytes(t, sample), strings.NewReplacer(from, to).Replace)))
	}
	doubles, floats := as("long-values", "LongValue", "DoubleValue"), as("int-values", "IntValue", "FloatValue")
	_, err1 := doubles.AddLong(t.Context(), long(1), 1)
	_, err2 := doubles.CompareAndSwapLong(t.Context(), long(1), 1, 2)
	_, err3 := floats.AddInteger(t.Context(), long(1), 1)
	_, err4 := floats.CompareAndSwapInteger(t.Context(), long(1), 1, 2)
	_, err5 := proctest.Must(As[int64, float64](doubles)).Add(t.Context(), 1, 1)
	for _, err := range []error{err1, err2, err3, err4, err5} {
		require.ErrorIs(t, err, ErrType)
	}
	require.EqualValues(t, 1, getLong(t, doubles, 1))
}
