package compat

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/internal/word"
)

// A datum is a key or value as the peer's requests spell it, and as it is stored.
type datum struct {
	text   string
	stored []byte
}

// shaped is an empty map of a sample's shape, open on both sides, and data that fits it.
type shaped struct {
	p            *jvm.Peer
	m            *Map
	options      string
	keys, values []datum
	// With these aligned values Java's own put and remove ruin neighbouring entries.
	javaOnlyReads bool
	// spills says that Chronicle gives checksums no room, so that neither side can keep them right.
	spills bool
}

// eachShape pairs the shapes with other releases for each turn.
func eachShape(t *testing.T, turn int, test func(*testing.T, shaped)) {
	// These differ from the rest only in their types, which the command's tests put to a JVM.
	writable := slices.DeleteFunc(writableSamples(t), func(name string) bool {
		return slices.Contains([]string{"uuid-boolean", "byte-short", "char-float", "sign-enum"}, name)
	})
	for v, version := range jvm.Versions() {
		t.Run(version, func(t *testing.T) {
			p := jvm.BorrowVersion(t, version)
			for _, samples := range jvm.Samples {
				for _, sample := range samples {
					if i := slices.Index(writable, sample.Name); i >= 0 && sampled(v, i+turn) {
						t.Run(sample.Name, func(t *testing.T) { test(t, newShaped(t, p.For(t), sample)) })
					}
				}
			}
		})
	}
}

func newShaped(t *testing.T, p *jvm.Peer, sample jvm.Sample) shaped {
	// Room to grow, since a relocation that finds Java's map full damages it.
	path, s := newPath(t), shaped{p: p, options: sample.Options + " bloat=200"}
	s.spills = sample.Name == "spilled-checksums" || sample.Name == "counters"
	s.javaOnlyReads = s.spills || sample.Name == "aligned"
	p.Do("open", path, options(s.options))
	s.m = mustOpen(t, Open, path)
	s.m.AllowGrowth() // the JVM has one thread
	for n, row := range p.Do("samples", 120).Rows {
		if n < 3 || sample.Name != "enum-cell" {
			s.keys = append(s.keys, datum{row[0], unhex(row[1])})
		}
		value := datum{row[2], unhex(row[3])}
		if form := s.m.Header().Value.Form; n%8 == 0 && (form == String || form == Bytes) {
			value = datum{strings.Repeat("v", n), bytes.Repeat([]byte("v"), n)}
			if form == Bytes {
				value.text = hex.EncodeToString(value.stored)
			}
		}
		s.values = append(s.values, value)
	}
	return s
}

func (s shaped) pick(r *rand.Rand) (key, value datum, remove bool) {
	return s.keys[r.IntN(len(s.keys))], s.values[r.IntN(len(s.values))], r.IntN(4) == 0
}

func (s shaped) inJava(key, value datum, remove bool) (err error) {
	if remove {
		_, err = s.p.Call("remove", key.text)
	} else {
		_, err = s.p.Call("put", key.text, value.text)
	}
	return err
}

func (s shaped) inGo(t *testing.T, key, value datum, remove bool) {
	if !remove {
		require.NoError(t, s.m.Put(t.Context(), key.stored, value.stored))
	} else if err := s.m.Remove(t.Context(), key.stored); !errors.Is(err, ErrNotFound) {
		require.NoError(t, err)
	}
}

// judge has Java iterate, look up, check the checksums and recover a copy.
func (s shaped) judge(t *testing.T) {
	requireSame(t, s.m, askJava(s.p))
	all := contents(t, s.m)
	for _, key := range s.keys {
		_, present := all[string(key.stored)]
		require.Equal(t, present, s.p.Do("get", key.text).Result != "null", key.text)
	}
	require.Zero(t, requireSound(t, pathOf(s.m)).Entries-s.p.Do("size").Int(""))
	if s.spills {
		return
	}
	require.EqualValues(t, len(all), s.p.Do("verify").Int(""))

	// Chronicle's recovery cannot be trusted with an empty extra tier, nor 3.20.84's with any.
	for i := range s.m.Header().Segments {
		if c := proctest.Must(segmentAt(s.m, i).Counters()); c.Tiers > 1 && (s.m.Header().Version == "3.20.84" || hasEmptyTier(t, s.m)) {
			return
		}
	}
	requireRecoversClean(t, s.p, writeFile(t, readFile(t, pathOf(s.m))), s.options)
	require.EqualValues(t, len(all), s.p.Do("size").Int(""))
}

func hasEmptyTier(t *testing.T, m *Map) bool {
	file, l := readFile(t, pathOf(m)), m.data.Layout
	for at := l.BulksAt(); at+l.TierSize <= int64(len(file)); at += l.TierSize {
		counters := file[at+l.CountersAt:]
		if proctest.Must(ParseLong(counters[8:16])) != 0 && proctest.Must(ParseInteger(counters[32:36])) == 0 {
			return true
		}
	}
	return false
}

func TestLiveGoAndJavaWriteInTurn(t *testing.T) {
	eachShape(t, 0, func(t *testing.T, s shaped) {
		r, want := rand.New(rand.NewPCG(1, 2)), map[string]string{}
		for i := range 600 {
			key, value, remove := s.pick(r)
			if r.IntN(2) == 0 || s.javaOnlyReads {
				s.inGo(t, key, value, remove)
			} else {
				require.NoError(t, s.inJava(key, value, remove))
			}
			if delete(want, string(key.stored)); !remove {
				want[string(key.stored)] = string(value.stored)
			}
			if i%200 == 199 {
				require.Equal(t, want, contents(t, s.m))
				requireSame(t, s.m, askJava(s.p))
				requireSound(t, pathOf(s.m))
			}
		}
		s.judge(t)
	})
}

func TestLiveGoAndJavaWriteAtOnce(t *testing.T) {
	eachShape(t, 1, func(t *testing.T, s shaped) {
		java := async(func() (err error) {
			for r, i := rand.New(rand.NewPCG(3, 4)), 0; i < 200 && err == nil; i++ {
				if key, value, remove := s.pick(r); s.javaOnlyReads {
					_, err = s.p.Call("get", key.text)
				} else {
					err = s.inJava(key, value, remove)
				}
			}
			return err
		})
		for r := rand.New(rand.NewPCG(5, 6)); len(java) == 0; {
			key, value, remove := s.pick(r)
			s.inGo(t, key, value, remove)
		}
		require.NoError(t, <-java)
		for _, value := range contents(t, s.m) {
			require.True(t, slices.ContainsFunc(s.values, func(d datum) bool { return string(d.stored) == value }))
		}
		s.judge(t)
	})
}

// Both sides add tiers and bulks at full speed, and each must map what the other added.
func TestLiveGoAndJavaGrowTheFileAtOnce(t *testing.T) {
	const each, shape = 4000, "entries=500 segments=8 bloat=100"
	for _, version := range jvm.Versions() {
		p, path := jvm.BorrowVersion(t, version), newPath(t)
		p.Do("open", path, options(shape))
		m := mustOpen(t, Open, path)
		m.AllowGrowth()
		p.Do("start", "fill", "fill", each, each)
		for n := range int64(each) {
			proctest.Until(t, "Java keeps up", func() bool { return n%100 != 0 || proctest.Must(m.Len(t.Context())) >= 2*n })
			require.NoError(t, m.Put(t.Context(), long(n), long(n)))
		}
		p.Do("join", "fill")
		require.EqualValues(t, 2*each, requireSound(t, path).Entries)
		p.Do("open", path, options(shape))
		requireSame(t, m, askJava(p))
		if version != "3.20.84" {
			requireRecoversClean(t, p, writeFile(t, readFile(t, path)), shape)
			require.EqualValues(t, 2*each, p.Do("size").Int(""))
		}
	}
}

func TestLiveNoIncrementIsLost(t *testing.T) {
	p := jvm.Borrow(t)
	for _, c := range [][2]string{{"longValue", "atomic\tswap"}, {"longValue", "atomic\tcontext"}, {"intValue", "atomic\tadd"}, {"long", "increment"}} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			p, path, ctx, key := p.For(t), newPath(t), t.Context(), long(0)
			p.Do("open", path, "value="+c[0])
			p.Do("put", 0, 0)
			m := mustOpen(t, Open, path)
			p.Do("start", "load", c[1], 1, 0, 1)
			var ours, interleaved, last int64
			for ; interleaved < 2000; ours++ {
				var now int64
				if c[0] == "intValue" {
					now = int64(proctest.Must(m.AddInteger(ctx, key, 1)))
				} else if now = last + 1; !proctest.Must(m.CompareAndSwapLong(ctx, key, last, now)) {
					now = proctest.Must(m.AddLong(ctx, key, 1))
				}
				if now != last+1 {
					interleaved++
				}
				last = now
			}
			theirs := p.Do("stop", "load").Int("")
			require.Equal(t, ours+theirs, p.Do("get", 0).Int(""))
			requireSound(t, path)
		})
	}
}

func TestLiveAnyTextInAHeader(t *testing.T) {
	for _, version := range jvm.Versions() {
		p := jvm.BorrowVersion(t, version)
		for _, label := range []string{
			"class of '99", "'", `"`, `"a`, `a "b`, `"a" it's`, `"it's`, `a' "b" 'c`, `\`, `a\"}`, "} tierSize: 1, {", "a # b", "!type x",
			"[", "é€😀", "", " ", "a:b", "? x", "- x", "x'",
		} {
			path := newPath(t)
			p.Do("open", path, "key=string", "segments=3", "label="+label)
			p.Do("fill", 0, 10)
			m, err := Open(t.Context(), path)
			require.NoError(t, err, "%s in %s", label, version)
			requireSame(t, m, askJava(p))
			require.NoError(t, m.Close())
		}
	}
}

func TestLiveAPutThatGivesUpOnTheGlobalLock(t *testing.T) {
	p := jvm.Borrow(t)
	for _, overwritten := range []bool{false, true} {
		path := newPath(t)
		p.Do("open", path, options("value=string segments=1 entries=16 bloat=9 chunkSize=8 entriesPerSegment=16 chunksPerTier=64"))
		for key := range 7 {
			p.Do("put", key, strings.Repeat("a", 50))
		}
		m := mustOpen(t, Open, path)
		leave(m, GlobalSegment, word.Write)
		_, err := p.Call("put", 2, strings.Repeat("z", 150))
		require.Error(t, err)
		want, lost := strings.Repeat("a", 50), 0
		if overwritten {
			p.Do("put", 100, "before the repair")
			want, lost = "null", 1
		}
		require.Equal(t, lost, mustRepair(t, path, forced).Locks[1].Lost)
		p.Do("put", 101, "after it")
		require.Equal(t, want, p.Do("get", 2).Result)
		require.EqualValues(t, 8, requireSound(t, path).Entries)
	}
}

// Chronicle reserves no room for the checksum of these.
func TestLiveWhatFitsForJavaFitsForGo(t *testing.T) {
	const keys = 10_000
	p := jvm.Borrow(t)
	for _, key := range []string{"int", "string"} {
		shape := options("value=longValue entries=10000 tiering=false key=" + key)
		p.Do("open", newPath(t), shape)
		p.Do("acquire", keys)
		path := newPath(t)
		p.Do("open", path, shape)
		m, rows := mustOpen(t, Open, path), p.Do("samples", keys).Rows
		for round := range int64(2) {
			for n, row := range rows {
				require.Equal(t, int64(n)*(round+1), proctest.Must(m.AddLong(t.Context(), unhex(row[1]), int64(n))))
			}
		}
		require.Zero(t, p.Do("missing", keys).Int(""))
		require.EqualValues(t, keys, requireSound(t, path).Entries)
		requireSame(t, m, askJava(p))
	}
}
