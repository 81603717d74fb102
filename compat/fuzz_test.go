package compat

import (
	"context"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/internal/word"
)

// exercise opens a file and, if that succeeds, uses it in every way. Nothing may
// panic or hang, every error must be one that we name, and no lock may be left.
func exercise(t *testing.T, path string, file []byte) {
	require.NoError(t, os.WriteFile(path, file, 0o600))
	known := []error{nil, ErrNotMap, ErrNotReady, ErrDamaged, errors.ErrUnsupported, ErrNotFound}
	named := func(err error) {
		require.True(t, slices.ContainsFunc(known, func(k error) bool { return errors.Is(err, k) }), "%v", err)
	}
	expired, cancel := context.WithCancel(t.Context())
	cancel()
	m, err := Open(expired, path)
	if named(err); err != nil {
		return
	}
	defer m.Close()
	for i := range m.Header().Segments {
		segmentAt(m, i).handle.Word.Store(0)
	}

	keys := [][]byte{nil, long(1), AppendInteger(nil, 1), []byte("23")}
	for e, err := range m.All(t.Context()) {
		if named(err); len(keys) < 64 {
			keys = append(keys, slices.Clone(e.Key))
		}
	}
	_, err = m.Len(t.Context())
	named(err)
	for _, key := range keys {
		_, err := m.Get(t.Context(), key, nil)
		named(err)
		named(m.Modify(t.Context(), key, func(value []byte) error { clear(value); return nil }))
	}
	for i := range m.Header().Segments {
		require.Zero(t, segmentAt(m, i).State())
	}

	// The writer's own errors come on top.
	known = append(known, ErrLength, ErrFull, ErrTooLarge)
	leave(m, GlobalSegment, 0)
	for i, key := range keys {
		size, constant := m.data.ValueSize()
		if !constant {
			size = int64(i * 5)
		}
		if i%3 == 0 {
			named(m.Remove(t.Context(), key))
		} else if m.data.BulkSize < 1<<20 && size < 1<<20 {
			named(m.Put(t.Context(), key, make([]byte, size)))
		}
	}
	_, err = Verify(t.Context(), path, VerifyOptions{})
	named(err)
	for i := GlobalSegment; i < min(m.Header().Segments, 4); i++ {
		leave(m, i, word.Write>>(i&1))
	}
	o := forced
	o.All, o.DropDamaged, o.SaveDir = true, true, t.TempDir()
	report, err := Repair(t.Context(), path, o)
	if named(err); err == nil && report.Complete() {
		requireSound(t, path)
		require.Len(t, contents(t, m), int(proctest.Must(m.Len(t.Context()))))
	}
}

var fuzzSamples = []string{"tiers", "long-long", "aligned", "set", "3.27ea2", "nested-marshaller", "int-double", "replicated", "counters", "spilled-checksums", "custom-sizes"}

// Mutating text at random seldom lands on the numbers that matter, so try those in turn.
func TestEveryHeaderNumberAtItsBoundaries(t *testing.T) {
	path, file := newPath(t), sampleBytes(t, "3.27ea2")
	for _, at := range regexp.MustCompile(`: (\d+)`).FindAllSubmatchIndex(file[headerTextAt:1500], -1) {
		was := proctest.Must(strconv.ParseInt(string(file[headerTextAt:][at[2]:at[3]]), 10, 64))
		for _, n := range []int64{-1, 0, 1, was - 8, was + 1, was + 8, was / 2, was * 2, 64, 1 << 30, 1 << 56, math.MaxInt64} {
			exercise(t, path, withHeader(t, file, func(text string) string { return fmt.Sprint(text[:at[2]], n, text[at[3]:]) }))
		}
	}
}

// Most of a file is zeros that nothing reads, so aim at and beside the other bytes.
func TestDamageWhereItMatters(t *testing.T) {
	path, r := newPath(t), rand.New(rand.NewPCG(*seed, 0))
	for _, name := range fuzzSamples {
		good, from := sampleBytes(t, name), openSample(t, name).data.GlobalAt
		var targets []int
		for at := int(from); at < len(good)-8; at++ {
			if good[at] != 0 {
				targets = append(targets, at)
			}
		}
		for range *damages {
			file := slices.Clone(good)
			for range 1 << r.IntN(6) {
				at, other := targets[r.IntN(len(targets))], targets[r.IntN(len(targets))]
				switch r.IntN(4) {
				case 0:
					file[at+r.IntN(8)] = byte(r.Uint32())
				case 1:
					file[at] += byte(r.IntN(3) - 1)
				case 2:
					clear(file[at&^3:][:4])
				default:
					copy(file[at&^3+4:], good[other&^3:][:4])
				}
			}
			exercise(t, path, file)
		}
		runtime.GC() // which unmaps
	}
}

var damages = flag.Int("damages", 20, "how often each sample is damaged at random")

// FuzzHeader gives a sample any header text, with a checksum that lets it through.
func FuzzHeader(f *testing.F) {
	var files [][]byte
	for i, name := range fuzzSamples {
		files = append(files, sampleBytes(f, name))
		f.Add(uint8(i), string(files[i][headerTextAt:][:binary.LittleEndian.Uint32(files[i][sizeWordAt:])]))
	}
	path := newPath(f)
	f.Fuzz(func(t *testing.T, sample uint8, text string) {
		exercise(t, path, withHeader(t, files[int(sample)%len(files)], func(string) string { return text[:min(len(text), 3900)] }))
	})
}

// FuzzEntries overwrites a sample anywhere. Each five bytes of edits are an offset
// and a new byte.
func FuzzEntries(f *testing.F) {
	var files [][]byte
	for i, name := range fuzzSamples {
		files = append(files, sampleBytes(f, name))
		var edits []byte
		for at := uint32(4096); at < 12000; at += 37 {
			edits = append(binary.LittleEndian.AppendUint32(edits, at), byte(at*at>>3))
		}
		f.Add(uint8(i), edits)
		f.Add(uint8(i), edits[100:120])
	}
	path := newPath(f)
	f.Fuzz(func(t *testing.T, sample uint8, edits []byte) {
		file := slices.Clone(files[int(sample)%len(files)])
		for ; len(edits) >= 5; edits = edits[5:] {
			file[binary.LittleEndian.Uint32(edits)%uint32(len(file))] = edits[4]
		}
		exercise(t, path, file)
	})
}

func FuzzString(f *testing.F) {
	f.Add("é€😀\x00\xed\xa0\xbd\xff")
	f.Fuzz(func(t *testing.T, s string) {
		valid := string([]rune(s))
		require.Equal(t, valid, ParseString(AppendString(nil, s)))
		decoded := ParseString([]byte(s))
		require.Equal(t, decoded, string([]rune(decoded)), "any bytes decode to valid UTF-8")
	})
}
