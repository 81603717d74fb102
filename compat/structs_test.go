package compat

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

// A quote is the peer's value interface of that name, in the order that Structs documents.
type quote struct {
	Trades int64   // it has a compareAndSwap method
	Price  float64 // a HashMap lists "price" before "time"
	Time   int64
	Size   int32
	Lot    int16
	Venue  int8
	Late   int32 // group 1
	Open   bool  // group 2
}

func structsError[V any](m *Map) error {
	_, err := AsStructs[string, V](m)
	return err
}

func TestStructsMustFitTheValues(t *testing.T) {
	m := openSample(t, "quotes")
	require.ErrorContains(t, structsError[struct{ A, B int64 }](m), "have 36 bytes")
	require.ErrorContains(t, structsError[quote](openSample(t, "string-string")), "no fixed size")
	for _, err := range []error{structsError[[36]byte](m), structsError[struct{ a [36]byte }](m), structsError[struct{ A string }](m)} {
		require.ErrorIs(t, err, ErrType)
	}
	_, err := AsStructs[int64, quote](m)
	require.ErrorIs(t, err, ErrType)
}

func TestStructsChangeOneField(t *testing.T) {
	ctx, m := t.Context(), openSample(t, "quotes")
	quotes, want := proctest.Must(AsStructs[string, quote](m)), quote{6, 3.5, 7, 2, 5, 0, 8, true}
	require.Equal(t, want, proctest.Must(quotes.Get(ctx, "0")))
	require.EqualValues(t, -3, proctest.Must(quotes.Add(ctx, "0", "Size", -5)))
	require.False(t, proctest.Must(quotes.CompareAndSwap(ctx, "0", "Time", 8, 9)))
	require.True(t, proctest.Must(quotes.CompareAndSwap(ctx, "0", "Time", 7, 9)))
	for field, refusal := range map[string]error{"Price": ErrType, "Nothing": ErrType, "Late": errors.ErrUnsupported} {
		_, err := quotes.Add(ctx, "0", field, 1)
		require.ErrorIs(t, err, refusal, field)
	}
	_, err := quotes.Add(ctx, "0", "Size", 1<<31)
	require.ErrorIs(t, err, rwulock.ErrOutOfRange)

	type some struct {
		Trades int64
		_      [28]byte
	}
	require.NoError(t, proctest.Must(AsStructs[string, some](m)).Modify(ctx, "0", func(v *some) error { v.Trades++; return nil }))
	want.Size, want.Time, want.Trades = -3, 9, 7
	require.EqualValues(t, 4, proctest.Must(quotes.Add(ctx, "new", "Time", 4)))
	all := map[string]quote{}
	for p, err := range quotes.All(ctx) {
		require.NoError(t, err)
		all[p.Key] = p.Value
	}
	require.Equal(t, []quote{want, {Time: 4}}, []quote{all["0"], all["new"]})
	require.NoError(t, quotes.Remove(ctx, "new"))
	requireSound(t, pathOf(m))
}

func TestLiveStructsAreWhatChronicleGenerates(t *testing.T) {
	for _, version := range jvm.Versions() {
		ctx, path, p := t.Context(), newPath(t), jvm.BorrowVersion(t, version)
		p.Do("open", path, "value=quote")
		quotes := proctest.Must(AsStructs[int64, quote](mustOpen(t, OpenTracked, path)))
		p.Do("put", 0, "-1,-2,-3.5,true,-5,0,-7,-8")
		require.NoError(t, quotes.Put(ctx, 1, quote{1, 2.5, 3, 4, 5, 6, 7, false}))
		require.Equal(t, "6,4,2.5,false,5,1,3,7", p.Do("get", 1).Result)

		const rounds = 20_000
		p.Do("start", "swaps", "atomic", "swap", 1, rounds, 1)
		for range rounds {
			proctest.Must(quotes.Add(ctx, 0, "Trades", 1))
		}
		p.Do("join", "swaps")
		require.Equal(t, quote{2 * rounds, -3.5, -7, -2, -5, -1, -8, true}, proctest.Must(quotes.Get(ctx, 0)))
	}
}
