package compat

import (
	"context"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/rwulock"
)

func TestModifyRunsBesideReadersAndThenWrites(t *testing.T) {
	m := openSample(t, "long-long")
	require.NoError(t, m.Modify(t.Context(), long(7), func(value []byte) error {
		add(value, 100)
		require.EqualValues(t, 7, getLong(t, m, 7))
		return nil
	}))
	require.EqualValues(t, 107, getLong(t, m, 7))

	require.NoError(t, put(t.Context(), m, long(7), long(7)))
	require.Equal(t, sampleBytes(t, "long-long"), readFile(t, m.file.OS().Name()), "the checksum is Java's again")
}

func TestAFailedChangeChangesNothing(t *testing.T) {
	m, ctx := openSample(t, "long-long"), t.Context()
	pair := [][]byte{long(1), long(2)}

	require.ErrorIs(t, put(ctx, m, long(1000), long(1)), ErrNotFound)
	require.ErrorIs(t, m.Modify(ctx, long(1), func(v []byte) error { clear(v); return io.EOF }), io.EOF)
	require.Panics(t, func() { _ = m.Modify(ctx, long(1), func(v []byte) error { clear(v); panic("in fn") }) })
	require.NoError(t, m.View(ctx, long(1), func([]byte) error {
		require.ErrorIs(t, put(briefly(t), m, long(1), long(9)), context.DeadlineExceeded)
		return nil
	}))

	require.ErrorIs(t, m.ModifyKeys(ctx, [][]byte{long(1), long(1000)}, nil), ErrNotFound)
	require.ErrorIs(t, m.ModifyKeys(ctx, pair, func(v [][]byte) error { clear(v[0]); v[1] = nil; return nil }), ErrLength)
	require.ErrorIs(t, m.ModifyKeys(ctx, pair, func(v [][]byte) error { clear(v[0]); return io.EOF }), io.EOF)
	require.Panics(t, func() { _ = m.ModifyKeys(ctx, pair, func(v [][]byte) error { clear(v[0]); panic("in fn") }) })

	require.Equal(t, sampleBytes(t, "long-long"), readFile(t, m.file.OS().Name()))
}

func TestModifyKeysCanSwap(t *testing.T) {
	m := openSample(t, "long-long")
	require.NoError(t, m.ModifyKeys(t.Context(), [][]byte{long(1), long(2)}, func(v [][]byte) error {
		v[0], v[1] = v[1], v[0]
		return nil
	}))
	require.Equal(t, []int64{2, 1}, []int64{getLong(t, m, 1), getLong(t, m, 2)})
}

func TestFindAndReplaceNeedTheCallersLock(t *testing.T) {
	m, key := openSample(t, "long-long"), long(5)
	s := m.SegmentFor(key)
	_, err := s.Find(key)
	require.ErrorIs(t, err, rwulock.ErrNotHeld)
	_, err = segmentAt(m, s.Index()^1).Find(key)
	require.ErrorIs(t, err, rwulock.ErrOutOfRange)

	require.NoError(t, s.Update(t.Context(), func() error {
		value, err := s.Find(key)
		require.NoError(t, err)
		require.Equal(t, long(5), value)
		require.ErrorIs(t, s.Replace(key, long(6)), rwulock.ErrNotHeld)
		require.NoError(t, s.Upgrade(t.Context()))
		require.ErrorIs(t, s.Replace(key, nil), ErrLength)
		return s.Replace(key, long(6))
	}))
	require.EqualValues(t, 6, getLong(t, m, 5))
}

func TestAChecksumIsNotWrittenOverTheNextEntry(t *testing.T) {
	m := openSample(t, "spilled-checksums")
	want := contents(t, m)
	for _, key := range [][]byte{AppendInteger(nil, 3), AppendInteger(nil, 19)} { // nothing follows the last
		require.NoError(t, put(t.Context(), m, key, long(9)))
		want[string(key)] = string(long(9))
	}
	require.Equal(t, want, contents(t, m))
}

func TestBytesThatWereLeftAloneAreNotStored(t *testing.T) {
	m, ctx, key := openSample(t, "long-values"), t.Context(), long(0)
	var live []byte
	require.NoError(t, m.View(ctx, key, func(value []byte) error { live = value; return nil }))
	edit := func(value []byte) {
		live[0]++ // as Java does through a value interface, with no lock
		value[4]++
	}
	require.NoError(t, m.Modify(ctx, key, func(v []byte) error { edit(v); return nil }))
	require.NoError(t, m.ModifyKeys(ctx, [][]byte{key}, func(v [][]byte) error { edit(v[0]); return nil }))
	require.NoError(t, m.Compute(ctx, key, func(v []byte, _ bool) ([]byte, bool, error) { edit(v); return v, true, nil }))
	require.EqualValues(t, int64(3<<32|3), getLong(t, m, 0))
	require.Zero(t, requireSound(t, pathOf(m)).Unchecked)
}

func TestAnAppendPastTheValueIsAnError(t *testing.T) {
	m, ctx, key := openSample(t, "string-string"), t.Context(), []byte("23")
	before := contents(t, m)
	for _, more := range []int{1, 900} {
		longer := func(v []byte) error { AppendString(v[:0], strings.Repeat("z", len(v)+more)); return nil }
		require.ErrorIs(t, m.Modify(ctx, key, longer), ErrLength)
		require.ErrorIs(t, m.ModifyKeys(ctx, [][]byte{key}, func(v [][]byte) error { return longer(v[0]) }), ErrLength)
	}
	require.Equal(t, before, contents(t, m))
}
