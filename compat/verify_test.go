package compat

import (
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/internal/word"
)

func TestEverySampleIsSound(t *testing.T) {
	for _, name := range sampleNames(t) {
		path := filepath.Join(proctest.LeasableDir(t), name)
		require.NoError(t, os.WriteFile(path, sampleBytes(t, name), 0o600))
		unused := requireSound(t, path)
		require.Equal(t, runtime.GOOS == "linux", unused.Offline == unused.Segments, name)

		m, calls := mustOpen(t, Open, path), 0
		live := proctest.Must(Verify(t.Context(), path, VerifyOptions{Progress: func(done, total int) {
			calls++
			require.Equal(t, [2]int{calls, m.Header().Segments}, [2]int{done, total})
			requireFree(t, m)
		}}))
		unused.Offline = 0
		require.Equal(t, unused, live, name)
		require.Equal(t, proctest.Must(m.Len(t.Context())), live.Entries, name)
		require.Equal(t, sampleBytes(t, name), readFile(t, path))
		require.Len(t, proctest.Must(os.ReadDir(filepath.Dir(path))), 1)
	}
}

func TestVerifyNamesEachFaultAndRepairMendsIt(t *testing.T) {
	good, m := sampleBytes(t, "tiers"), openSample(t, "tiers")
	l := m.data.Layout
	first, header := l.TierAt(1), l.SegmentAt(1)
	slot, empty := first, first
	for string(good[slot:][:4]) == "\x00\x00\x00\x00" {
		slot += 4
	}
	for string(good[empty:][:12]) != string(make([]byte, 12)) {
		empty += 4
	}
	extra := countersOf(m, uint64(good[header+16]))
	for _, c := range []struct {
		file       []byte
		kind, text string
		lost       int
	}{
		{patched(good, empty+4, good[slot:][:4]...), "slot", "has two slots", 0},
		{patched(patched(good, empty+4, good[slot:][:4]...), slot, 0, 0, 0, 0), "slot", "not where a lookup finds it", 0},
		{patched(good, slot+3, 0x80), "slot", "not where a lookup finds it", 0},
		{patched(good, slot+1, 0xfc), "entry", "does not fit", 1},
		{patched(good, first+l.ChunksAt+1, '?'), "entry", "does not belong to its slot", 1},
		{patched(good, first+l.ChunksAt+int64(good[first+l.ChunksAt])+2, '?'), "checksum", "does not match", 1},
		{patched(good, first+l.CountersAt+64, 0), "free list", "as free that entries use", 0},
		{patched(good, first+l.CountersAt+64+7, 1), "free list", "as taken that no entry uses", 0},
		{patched(good, header+8, 99), "counter", "counts 99 entries", 0},
		{patched(good, header+24, 1), "counter", "deleted", 0},
		{patched(good, extra+23, 1), "counter", "looks for room", 0},
		{patched(good, extra+28, 9), "tier chain", "place in the chain", 0},
		{patched(good, extra+8, 0), "tier chain", "half linked", 0},
		{patched(good, l.GlobalAt+11, 0), "global state", "first free tier", 0},
		{patched(good, l.GlobalAt+26, 0), "global state", "size of the store", 0},
		{patched(good, countersOf(m, uint64(good[l.GlobalAt+11])), 0), "global state", "free tiers breaks", 0},
	} {
		path := writeFile(t, c.file)
		v := proctest.Must(Verify(t.Context(), path, VerifyOptions{}))
		require.NotEmpty(t, v.Faults, c.text)
		require.Contains(t, v.Faults[0].Text, c.text)
		require.Equal(t, c.kind, string(v.Faults[0].Kind))
		require.Equal(t, c.file, readFile(t, path))

		require.Equal(t, c.lost, mustRepair(t, path, RepairOptions{All: true}).Locks[0].Lost, c.text)
		require.EqualValues(t, 199-c.lost, requireSound(t, path).Entries, c.text)
	}
}

func TestVerifyReadsAStuckSegmentWithoutItsLock(t *testing.T) {
	m := mustOpen(t, Open, samplePath(t, "long-long"))
	leave(m, GlobalSegment, word.Write)
	leave(m, 2, word.Waiter)
	v := proctest.Must(Verify(t.Context(), pathOf(m), VerifyOptions{Wait: 10 * time.Millisecond}))
	require.Len(t, v.Faults, 2)
	require.Equal(t, Fault{Segment: 2, Kind: "lock", Text: "the lock stays held: readers=0 update=false write=false waiters=1 (word 0x100000000)"}, v.Faults[1])
	require.Equal(t, [2]int{1, 51}, [2]int{v.Unlocked, int(v.Entries)})
}

func TestVerifyMakesWayForAnOpener(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux proves that nobody has a file open")
	}
	path := filepath.Join(proctest.LeasableDir(t), "map.cm3")
	require.NoError(t, os.WriteFile(path, sampleBytes(t, "long-long"), 0o600))
	v := proctest.Must(Verify(t.Context(), path, VerifyOptions{Progress: func(done, _ int) {
		if done == 1 {
			_, err := os.OpenFile(path, os.O_RDWR|syscall.O_NONBLOCK, 0)
			require.Error(t, err)
		}
	}}))
	require.Equal(t, Verification{Segments: 4, Entries: 51, Faults: []Fault{}, Offline: 1}, *v)
}

func TestVerifyFindsReadersAndWaitsThatStay(t *testing.T) {
	m := mustOpen(t, Open, samplePath(t, "long-long"))
	leave(m, GlobalSegment, word.Waiter)
	leave(m, 2, word.Reader)
	require.Equal(t, []Fault{
		{Segment: GlobalSegment, Kind: FaultLock, Text: "the lock stays held: readers=0 update=false write=false waiters=1 (word 0x100000000)"},
		{Segment: 2, Kind: FaultLock, Text: "the lock stays held: readers=1 update=false write=false waiters=0 (word 0x1)"},
	}, proctest.Must(Verify(t.Context(), pathOf(m), VerifyOptions{Wait: 50 * time.Millisecond})).Faults)

	leave(m, GlobalSegment, 0)
	require.Empty(t, proctest.Must(Verify(t.Context(), pathOf(m), VerifyOptions{Progress: func(done, total int) {
		if done == total {
			time.AfterFunc(10*time.Millisecond, func() { leave(m, 2, 0) })
		}
	}})).Faults, "a reader that goes in time")
}

func TestEitherHashVouchesForAnOldIntegerKey(t *testing.T) {
	recent, key := sampleBytes(t, "nested-marshaller"), AppendInteger(nil, -1)
	for _, old := range []bool{false, true} {
		file := recent
		if old {
			file = withHeader(t, file, strings.NewReplacer("IntegerDataAccess_3_13", "IntegerDataAccess").Replace)
		}
		m := mustOpen(t, Open, writeFile(t, file))
		require.NoError(t, m.Put(t.Context(), key, []byte{0, 0, 0, 0}))
		requireSound(t, pathOf(m))
		var e chronicle.Entry
		require.NoError(t, m.find(0, m.data.Hash(key), key, &e))
		m.data.Store(&e, xxhash.Sum64(key), nil, e.Value()) // as Java's replaceAll does
		require.Equal(t, old, !e.Sound(m.data.Hash(key)))
		requireSound(t, pathOf(m))
		tear(t, m, key)
		require.Equal(t, FaultChecksum, proctest.Must(Verify(t.Context(), pathOf(m), VerifyOptions{})).Faults[0].Kind)
	}
}
