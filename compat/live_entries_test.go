package compat

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
)

// growing is a map that starts far too small.
const growing = "segments=4 entries=100 bloat=1000 checksums=true"

// sampled gives each shape to one of the releases, in turn, or with -exhaustive to all.
func sampled(release, shape int) bool {
	return *exhaustive || shape%len(jvm.Versions()) == release
}

func TestLiveEveryReleaseAndShape(t *testing.T) {
	jvm.Require(t)
	shapes := []string{
		"segments=1 key=int value=double",
		"segments=7 key=string value=chars checksums=false",
		"segments=64 key=bytes value=bytes",
		"segments=32768 entries=32768 entriesPerSegment=4 chunksPerTier=4",
		"segments=3 key=string value=bytes align=16",
		"segments=2 key=double value=cell",
		"segments=2 key=chars value=none",
		"segments=1 value=string entriesPerSegment=4097 chunkSize=1 chunksPerTier=65537",
		"segments=16 value=string entries=100 bloat=100",
		"segments=5 value=string entries=100 bloat=100 replica=1",
	}
	for v, version := range jvm.Versions() {
		p := jvm.BorrowVersion(t, version)
		for i, shape := range shapes {
			if !sampled(v, i) {
				continue
			}
			t.Run(version+" "+shape, func(t *testing.T) {
				p, path := p.For(t), newPath(t)
				p.Do("open", path, options(shape))
				m := mustOpen(t, Open, path)
				require.Equal(t, version, m.Header().Version)
				p.Do("fill", 0, 600)
				if m.Header().Key.Form == String && m.Header().Value.Form == String {
					for _, text := range []string{"é", "a\x00b", "€😀", ""} {
						p.Do("put", text, text)
					}
				}
				before := askJava(p)
				requireSame(t, m, before)
				if m.Header().Replicated || m.Header().Value.Form == None {
					return
				}

				for _, row := range before.Rows {
					require.NoError(t, m.Modify(t.Context(), unhex(row[1]), func(value []byte) error {
						copy(value, bytes.Repeat([]byte("?"), len(value)))
						return nil
					}))
				}
				require.NoError(t, m.Close())
				require.EqualValues(t, len(before.Rows), p.Do("verify").Int(""))
				// The recovery of 3.20.84 loses entries in extra tiers, even of an untouched map.
				if version != "3.20.84" || before.Int("tiers") == 0 {
					requireRecoversClean(t, p, path, shape)
				}
				after := p.Do("dump").Rows
				require.Len(t, after, len(before.Rows))
				for _, row := range after {
					require.Empty(t, strings.ReplaceAll(row[2], "3f", ""))
				}
			})
		}
	}
}

var churned = regexp.MustCompile(`^(\d+):([a-z]*)$`)

// requireChurned checks that a value is one that the peer's churn could have put.
func requireChurned(t *testing.T, key, value []byte) {
	parts := churned.FindSubmatch(value)
	require.NotNil(t, parts, "%q", value)
	require.Equal(t, fmt.Sprint(proctest.Must(ParseLong(key))), string(parts[1]))
	require.LessOrEqual(t, len(slices.Compact(slices.Clone(parts[2]))), 1, "torn: %q", value)
}

func TestLiveEntriesWhileJavaInsertsRemovesRelocatesAndGrows(t *testing.T) {
	const keys, shape = 400, growing + " value=string valueSize=60"
	p, path, ctx := jvm.Borrow(t), newPath(t), t.Context()
	p.Do("open", path, options(shape))
	for key := 0; key < keys; key += 2 { // churn never removes these
		p.Do("put", key, fmt.Sprint(key, ":"))
	}
	m := mustOpen(t, Open, path)
	tiersBefore := p.Do("layout").Int("tiers")

	p.Do("start", "churn", "churn", keys, 0, 1)
	random := rand.New(rand.NewPCG(1, 1))
	for round := 0; round < 30 || p.Do("progress", "churn").Int("") < 50_000; round++ {
		for range 300 {
			key := long(2 * random.Int64N(keys/2))
			value, err := m.Get(ctx, key, nil)
			require.NoError(t, err)
			requireChurned(t, key, value)
			require.NoError(t, m.Modify(ctx, key, func(value []byte) error {
				for i := bytes.IndexByte(value, ':') + 1; i < len(value); i++ {
					value[i] = 'g'
				}
				return nil
			}))
		}
		seen := map[int64]int{}
		for e, err := range m.All(ctx) {
			require.NoError(t, err)
			requireChurned(t, e.Key, e.Value)
			seen[proctest.Must(ParseLong(e.Key))]++
		}
		for key := range int64(keys) {
			require.Contains(t, []int{1, int(1 - key%2)}, seen[key], "how often key %d was seen", key)
		}
	}
	p.Do("stop", "churn")

	require.Greater(t, p.Do("layout").Int("tiers"), tiersBefore)
	requireSame(t, m, askJava(p))
	require.NoError(t, m.Close())
	size := p.Do("verify").Int("")
	for _, row := range p.Do("recover", path, options(shape)).Rows {
		require.NotRegexp(t, "(?i)checksum|overlapping|duplicate|lock", row[0])
	}
	require.Equal(t, size, p.Do("size").Int(""))
}

func TestLiveTransfersKeepTheSum(t *testing.T) {
	const accounts, sum = 16, 15 * 16 / 2
	p, path, ctx := jvm.Borrow(t), newPath(t), t.Context()
	p.Do("open", path, "segments=8")
	p.Do("fill", 0, accounts)
	var all [][]byte
	for key := range int64(accounts) {
		all = append(all, long(key))
	}
	requireSum := func(m *Map) {
		require.NoError(t, m.ViewKeys(ctx, all, func(values [][]byte) error {
			var total int64
			for _, value := range values {
				total += proctest.Must(ParseLong(value))
			}
			require.EqualValues(t, sum, total)
			return nil
		}))
	}

	p.Do("start", "transfer", "transfer", accounts, 0, 1)
	random := rand.New(rand.NewPCG(1, 1))
	for _, open := range lockingOpeners {
		m, from := mustOpen(t, open, path), p.Do("progress", "transfer").Int("")
		for round := 0; round < 10 || p.Do("progress", "transfer").Int("") < from+20_000; round++ {
			for range 50 {
				pick := random.Perm(accounts)
				require.NoError(t, m.ModifyKeys(ctx, [][]byte{all[pick[0]], all[pick[1]]}, func(values [][]byte) error {
					add(values[0], -5)
					add(values[1], 5)
					return nil
				}))
				requireSum(m)
			}
			if round < 10 {
				snapshot := newPath(t)
				proctest.Must(m.Snapshot(ctx, snapshot, SnapshotOptions{}))
				requireSum(mustOpen(t, Open, snapshot))
			}
		}
	}
	p.Do("stop", "transfer")
	require.EqualValues(t, accounts, p.Do("verify").Int(""))
}

func TestLiveSnapshotsOfAGrowingMap(t *testing.T) {
	const shape = "segments=16 entries=100000 bloat=1000 checksums=true" // several steps of the copy
	p, path := jvm.Borrow(t), newPath(t)
	p.Do("open", path, options(shape))
	m := mustOpen(t, Open, path)
	p.Do("fill", 0, 1)
	idle := newPath(t)
	proctest.Must(m.Snapshot(t.Context(), idle, SnapshotOptions{Progress: func(int64, int64) {
		require.Equal(t, "0", p.Do("get", 0).Result, "lookups go on")
	}}))

	p.Do("start", "fill", "fill", 1, 0)
	var copies []string
	for _, entries := range []int64{10_000, 130_000, 200_000} {
		proctest.Until(t, "the map has grown", func() bool { return p.Do("progress", "fill").Int("") > entries })
		copies = append(copies, newPath(t))
		proctest.Must(m.Snapshot(t.Context(), copies[len(copies)-1], SnapshotOptions{}))
	}
	p.Do("stop", "fill")

	for _, path := range copies {
		c := mustOpen(t, Open, path)
		requireFree(t, c)
		// The keys were put in order, so any one instant has all below some number.
		size, highest := proctest.Must(c.Len(t.Context())), int64(0)
		for e, err := range c.All(t.Context()) {
			require.NoError(t, err)
			highest = max(highest, proctest.Must(ParseLong(e.Key)))
		}
		require.Equal(t, size-1, highest)
		require.NoError(t, c.Close())

		p.Do("open", path, options(shape))
		require.Equal(t, size, p.Do("verify").Int(""))
		p.Do("fill", size, 30_000)
		require.Equal(t, size+30_000, p.Do("verify").Int(""))
	}
	require.Positive(t, p.Do("layout").Int("tiers"))
	requireRecoversClean(t, p, copies[len(copies)-1], shape)
}
