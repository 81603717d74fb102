package compat

import (
	"context"
	"encoding/binary"
	"errors"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/race"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
	"github.com/seglock/seglock/yield"
)

func TestSamplesReadAsJavaReadThem(t *testing.T) {
	for _, name := range sampleNames(t) {
		if name == "custom-sizes" || name == "spilled-checksums" { // each has its own test
			continue
		}
		t.Run(name, func(t *testing.T) {
			m := openSample(t, name)
			requireSame(t, m, recorded(t, name))
			require.Equal(t, sampleBytes(t, name), readFile(t, m.file.OS().Name()), "reading changes nothing")
		})
	}
}

func TestHeader(t *testing.T) {
	text, number := Type{"String", String}, Type{"long", Long}
	for name, want := range map[string]Header{
		"int-double":        {"2026.1", 1, Type{"int", Integer}, Type{"Float64", Double}, false, false},
		"double-chars":      {"2026.1", 64, Type{"Float64", Double}, Type{"CharSequence", String}, true, false},
		"tiers":             {"2026.1", 2, Type{"byte[]", Bytes}, Type{"byte[]", Bytes}, true, false},
		"set":               {"2026.1", 2, text, Type{"net.openhft.chronicle.set.DummyValue", None}, true, false},
		"enum-cell":         {"2026.1", 1, Type{"seglock.peer.Type$Colour", Opaque}, Type{"seglock.peer.Type$Cell", Opaque}, true, false},
		"nested-marshaller": {"2026.1", 1, Type{"int", Integer}, Type{"seq", Opaque}, true, false},
		"replicated":        {"2026.1", 2, number, text, true, true},
		"3.27ea2":           {"3.27ea2", 3, text, text, true, false},
		"3.20.84":           {"3.20.84", 4, text, text, true, false},
	} {
		require.Equal(t, want, openSample(t, name).Header(), name)
	}
	require.EqualValues(t, 8, recorded(t, "wide-slots").Int("slot"))
}

func TestCustomSizeMarshallerIsRefusedByNameButLocksWork(t *testing.T) {
	m := openSample(t, "custom-sizes")
	_, err := m.Get(t.Context(), long(1), nil)
	require.ErrorIs(t, err, errors.ErrUnsupported)
	require.ErrorContains(t, err, "seglock.peer.Type$ByteSize")
	require.Len(t, errorsOf(m.All(t.Context())), 1)

	require.NoError(t, m.SegmentFor(long(1)).Write(t.Context(), func() error { return nil }))
	n, err := m.Len(t.Context())
	require.NoError(t, err)
	require.EqualValues(t, len(recorded(t, "custom-sizes").Rows), n)
}

func TestReplicatedMapHidesRemovedEntriesAndRefusesChanges(t *testing.T) {
	m := openSample(t, "replicated")
	_, err := m.Get(t.Context(), long(3), nil)
	require.ErrorIs(t, err, ErrNotFound)
	c, err := m.SegmentFor(long(3)).Counters()
	require.NoError(t, err)
	require.Positive(t, c.Deleted)

	require.ErrorIs(t, put(t.Context(), m, long(0), []byte("1")), errors.ErrUnsupported)
	require.ErrorIs(t, m.ModifyKeys(t.Context(), nil, nil), errors.ErrUnsupported)
	require.ErrorIs(t, m.SegmentFor(long(0)).Replace(long(0), []byte("1")), errors.ErrUnsupported)
}

func TestLookupsDoNotAllocate(t *testing.T) {
	if race.Enabled {
		t.Skip("the race detector allocates")
	}
	m, ctx := openSample(t, "tiers"), t.Context()
	for _, besideReader := range []bool{false, true} {
		if s := m.SegmentFor([]byte("184")); besideReader {
			require.NoError(t, s.ReadLock(ctx))
			defer func() { require.NoError(t, s.ReadUnlock()) }()
		}
		require.Zero(t, testing.AllocsPerRun(100, func() {
			var key, dst [32]byte
			value, err := m.Get(ctx, AppendString(key[:0], "184"), dst[:0])
			_, missing := m.Get(ctx, AppendLong(key[:0], 1), nil)
			viewed := m.View(ctx, AppendString(key[:0], "184"), func([]byte) error { return nil })
			if string(value) != "184" || err != nil || viewed != nil || !errors.Is(missing, ErrNotFound) {
				t.Fatal(err, missing, viewed)
			}
		}))
	}
}

func errorsOf(entries func(func(Entry, error) bool)) (errs []error) {
	for _, err := range entries {
		if err != nil {
			errs = append(errs, err)
		}
	}
	return errs
}

func TestRangeHoldsTheUpdateLockAndAlwaysReleasesIt(t *testing.T) {
	m := openSample(t, "long-long")
	for e := range m.All(t.Context()) {
		require.True(t, m.SegmentFor(e.Key).State().UpdateLocked())
		break
	}
	requireFree(t, m)
	require.Panics(t, func() {
		for range m.All(t.Context()) {
			panic("in the loop")
		}
	})
	require.Panics(t, func() { _ = m.View(t.Context(), long(1), func([]byte) error { panic("in fn") }) })
}

func TestAStuckSegmentIsNamedAndTheOthersStayUsable(t *testing.T) {
	m := openSample(t, "double-chars")
	stuck := segmentAt(m, 27)
	require.NoError(t, stuck.WriteLock(t.Context()))

	errs := errorsOf(m.All(briefly(t)))
	require.Len(t, errs, 1)
	require.ErrorIs(t, errs[0], context.DeadlineExceeded)

	var failed []error
	for i := range m.Header().Segments {
		failed = append(failed, errorsOf(segmentAt(m, i).With(yield.Spin(), timeout.Attempts(3)).All(t.Context()))...)
	}
	require.Len(t, failed, 1)
	require.ErrorContains(t, failed[0], "segment 27: update lock")
	var expiry *timeout.Error
	require.ErrorAs(t, failed[0], &expiry)
	require.True(t, rwulock.State(expiry.State).WriteLocked())

	_, err := m.Len(briefly(t))
	require.ErrorContains(t, err, "segment 27")
	require.NoError(t, stuck.WriteUnlock())
}

func TestDamagedSegmentsAreErrors(t *testing.T) {
	l := openSample(t, "tiers").data.Layout
	link := func(to uint64) func([]byte) {
		return func(file []byte) { binary.LittleEndian.PutUint64(file[l.SegmentAt(0)+16:], to) }
	}
	fill := func(from, n int64) func([]byte) {
		return func(file []byte) {
			for i := range n {
				file[l.TierAt(0)+from+i] = 0xff
			}
		}
	}
	for name, damage := range map[string]func([]byte){
		"link to a first tier": link(1),
		"link past the end":    link(1000),
		"link that overflows":  link(1 << 63),
		"no empty slot":        fill(0, l.CountersAt),
		"sizes that never end": fill(l.ChunksAt, l.Chunks*l.ChunkSize),
		"tier that links itself": func(file []byte) {
			second := int64(file[l.SegmentAt(0)+16])
			file[l.BulksAt()+(second-3)*l.TierSize+l.CountersAt] = byte(second)
		},
	} {
		t.Run(name, func(t *testing.T) {
			file := sampleBytes(t, "tiers")
			damage(file)
			m := mustOpen(t, Open, writeFile(t, file))
			errs := errorsOf(m.All(t.Context()))
			require.Len(t, errs, 1, "the other segment is sound")
			require.ErrorIs(t, errs[0], ErrDamaged)
			require.ErrorContains(t, errs[0], "segment 0")

			damaged := 0
			for e := range openSample(t, "tiers").All(t.Context()) {
				if _, err := m.Get(t.Context(), e.Key, nil); errors.Is(err, ErrDamaged) {
					damaged++
				}
			}
			require.Positive(t, damaged)
			requireFree(t, m)
		})
	}
}

func TestViewKeys(t *testing.T) {
	m := openSample(t, "string-string")
	keys := [][]byte{[]byte("23"), []byte("absent"), []byte("empty"), []byte("23")}
	require.NoError(t, m.ViewKeys(t.Context(), keys, func(values [][]byte) error {
		require.Equal(t, [][]byte{[]byte("23"), nil, {}, []byte("23")}, values)
		for _, key := range keys {
			require.Equal(t, 1, m.SegmentFor(key).State().Readers())
		}
		return nil
	}))
}

func TestParsingBadBytes(t *testing.T) {
	_, err := ParseInteger(make([]byte, 8))
	require.ErrorIs(t, err, ErrLength)
	_, err = ParseDouble(nil)
	require.ErrorIs(t, err, ErrLength)
	require.Equal(t, "a\ufffdb\ufffd😀", ParseString([]byte("a\xed\xa0\xbdb\xff😀")))
}

func BenchmarkGet(b *testing.B) {
	m, ctx := openSample(b, "long-long"), b.Context()
	var key, dst [8]byte
	var numbers [32]int64 // in memory, or the compiler writes the key in pieces that the hash stalls on
	for i := range numbers {
		numbers[i] = int64(i)
	}
	for i := 0; b.Loop(); i++ {
		if _, err := m.Get(ctx, AppendLong(key[:0], numbers[i&31]), dst[:0]); err != nil {
			b.Fatal(err)
		}
	}
}

func TestOldIntegerKeysAreHashedWithTheirSign(t *testing.T) {
	file := withHeader(t, sampleBytes(t, "int-double"), func(text string) string {
		return strings.Replace(text, "IntegerDataAccess_3_13", "IntegerDataAccess", 1)
	})
	m := mustOpen(t, Open, writeFile(t, file))
	require.NotEqual(t, openSample(t, "int-double").data.Hash(AppendInteger(nil, -1)), m.data.Hash(AppendInteger(nil, -1)))
	_, err := m.Get(t.Context(), AppendInteger(nil, 17), nil)
	require.NoError(t, err, "for the other keys the two hashes agree")
}
