package compat

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

const samplesDir = "../fixtures/maps/"

// Where Chronicle's specification puts things, for the tests that damage them.
const (
	sizeWordAt      = 8
	headerTextAt    = 12
	segmentsAtField = 21
	globalStateSize = 58
)

func alignUp(n, to int64) int64 { return (n + to - 1) / to * to }

func sampleNames(t testing.TB) (names []string) {
	paths, err := filepath.Glob(samplesDir + "*.cm3")
	require.NoError(t, err)
	require.NotEmpty(t, paths)
	for _, path := range paths {
		names = append(names, strings.TrimSuffix(filepath.Base(path), ".cm3"))
	}
	return names
}

func readFile(t testing.TB, path string) []byte {
	b, err := os.ReadFile(path)
	require.NoError(t, err)
	return b
}

func newPath(t testing.TB) string { return filepath.Join(t.TempDir(), "map.cm3") }

func writeFile(t testing.TB, content []byte) string {
	path := newPath(t)
	require.NoError(t, os.WriteFile(path, content, 0o600))
	return path
}

func sampleBytes(t testing.TB, name string) []byte { return readFile(t, samplesDir+name+".cm3") }

// samplePath returns a private copy of a file that Java wrote.
func samplePath(t testing.TB, name string) string { return writeFile(t, sampleBytes(t, name)) }

// recorded returns what Java said of a sample: its layout and its dump.
func recorded(t testing.TB, name string) jvm.Reply {
	lines := strings.Split(strings.TrimSuffix(string(readFile(t, samplesDir+name+".tsv")), "\n"), "\n")
	reply := jvm.Reply{Result: lines[0]}
	for _, line := range lines[1:] {
		reply.Rows = append(reply.Rows, strings.Split(line, "\t"))
	}
	return reply
}

type opener func(context.Context, string) (*Map, error)

func mustOpen(t testing.TB, open opener, path string) *Map {
	m, err := open(t.Context(), path)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, m.Close()) })
	return m
}

// openSample opens a copy of a sample, and checks at the end that no lock is left held.
func openSample(t testing.TB, name string) *Map {
	m := mustOpen(t, Open, samplePath(t, name))
	t.Cleanup(func() { requireFree(t, m) })
	return m
}

func requireFree(t testing.TB, m *Map) {
	t.Helper()
	require.Zero(t, m.GlobalState())
	for i := range m.Header().Segments {
		require.Zero(t, segmentAt(m, i).State(), "segment %d", i)
	}
}

func segmentAt(m *Map, index int) *Segment { return proctest.Must(m.Segment(index)) }

func unhex(text string) []byte { return proctest.Must(hex.DecodeString(text)) }

func long(v int64) []byte { return AppendLong(nil, v) }

func getLong(t testing.TB, m *Map, key int64) int64 {
	value, err := m.Get(t.Context(), long(key), nil)
	require.NoError(t, err)
	return proctest.Must(ParseLong(value))
}

func add(value []byte, n int64) { AppendLong(value[:0], proctest.Must(ParseLong(value))+n) }

// briefly is for a wait that is meant to run out.
func briefly(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	t.Cleanup(cancel)
	return ctx
}

func async(fn func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- fn() }()
	return done
}

func untilWaiting(t testing.TB, s *Segment) {
	proctest.Until(t, "a wait is registered", func() bool { return s.State().Waiters() > 0 })
}

var modes = []rwulock.Mode{rwulock.Read, rwulock.Update, rwulock.Write}

// inMode is the methods of one mode of a segment.
type inMode struct {
	try    func() (bool, error)
	lock   func(context.Context) error
	unlock func() error
}

func in(s *Segment, mode rwulock.Mode) inMode {
	return map[rwulock.Mode]inMode{
		rwulock.Read:   {s.TryReadLock, s.ReadLock, s.ReadUnlock},
		rwulock.Update: {s.TryUpdateLock, s.UpdateLock, s.UpdateUnlock},
		rwulock.Write:  {s.TryWriteLock, s.WriteLock, s.WriteUnlock},
	}[mode]
}

// withHeader returns file with its header text edited and the checksum made right.
func withHeader(t testing.TB, file []byte, edit func(string) string) []byte {
	size := int64(binary.LittleEndian.Uint32(file[sizeWordAt:]))
	text := edit(string(file[headerTextAt : headerTextAt+size]))
	state := slices.Clone(file[alignUp(headerTextAt+size, 64):][:globalStateSize])
	end := headerTextAt + int64(len(text))
	require.Less(t, end, int64(4000))

	file = slices.Clone(file)
	clear(file[:4096])
	binary.LittleEndian.PutUint32(file[sizeWordAt:], uint32(len(text)))
	copy(file[headerTextAt:], text)
	binary.LittleEndian.PutUint64(file, xxhash.Sum64(file[sizeWordAt:end]))
	copy(file[alignUp(end, 64):], state)
	return file
}

// requireSame checks m against Java's layout and dump of the same file.
func requireSame(t *testing.T, m *Map, java jvm.Reply) {
	t.Helper()
	ctx, segments := t.Context(), m.Header().Segments
	require.EqualValues(t, java.Int("segments"), segments)
	require.Equal(t, java.Int("global"), m.data.GlobalAt)
	require.Equal(t, java.Int("first"), m.data.SegmentAt(0))
	require.Equal(t, java.Int("last"), m.data.SegmentAt(segments-1))
	extraTiers := 0
	for i := range segments {
		c, err := segmentAt(m, i).Counters()
		require.NoError(t, err)
		extraTiers += c.Tiers - 1
	}
	require.EqualValues(t, java.Int("tiers"), extraTiers)
	n, err := m.Len(ctx)
	require.NoError(t, err)
	require.EqualValues(t, len(java.Rows), n)

	want := map[string]string{}
	for _, row := range java.Rows {
		key, value := unhex(row[1]), unhex(row[2])
		want[string(key)] = string(value)
		require.Equal(t, row[0], strconv.Itoa(m.SegmentFor(key).Index()))
		requireForm(t, m.Header().Key.Form, key, row[3])
		requireForm(t, m.Header().Value.Form, value, row[4])

		got, err := m.Get(ctx, key, []byte("kept"))
		require.NoError(t, err, "%s", row)
		require.Equal(t, "kept"+string(value), string(got))
		require.NoError(t, m.View(ctx, key, func(got []byte) error {
			require.Equal(t, string(value), string(got))
			return nil
		}))
		_, err = m.Get(ctx, append(key, '?'), nil)
		require.ErrorIs(t, err, ErrNotFound)

		if m.Header().Checksums && !m.data.Flyweight() {
			var e chronicle.Entry
			require.NoError(t, m.find(m.SegmentFor(key).Index(), m.data.Hash(key), key, &e))
			require.True(t, e.Sound(m.data.Hash(key)), "checksum of %s", row)
		}
	}
	got := map[string]string{}
	for e, err := range m.All(ctx) {
		require.NoError(t, err)
		got[string(e.Key)] = string(e.Value)
		n--
	}
	require.Equal(t, want, got)
	require.Zero(t, n, "no key comes twice")
}

// requireForm checks both directions of a form against Java's text for some bytes.
func requireForm(t *testing.T, form Form, stored []byte, text string) {
	t.Helper()
	switch form {
	case Integer:
		v := int32(proctest.Must(strconv.ParseInt(text, 10, 32)))
		require.Equal(t, v, proctest.Must(ParseInteger(stored)))
		require.Equal(t, stored, AppendInteger(nil, v))
	case Long:
		v := proctest.Must(strconv.ParseInt(text, 10, 64))
		require.Equal(t, v, proctest.Must(ParseLong(stored)))
		require.Equal(t, stored, AppendLong(nil, v))
	case Double:
		v := proctest.Must(strconv.ParseFloat(text, 64))
		require.Equal(t, v, proctest.Must(ParseDouble(stored)))
		require.Equal(t, stored, AppendDouble(nil, v))
	case String:
		require.Equal(t, text, ParseString(stored))
		require.Equal(t, string(stored), string(AppendString(nil, text)))
	case Bytes, None:
		require.Equal(t, text, hex.EncodeToString(stored))
	}
}

// askJava returns the layout and dump of the map that the peer has open.
func askJava(p *jvm.Peer) jvm.Reply {
	return jvm.Reply{Result: p.Do("layout").Result, Rows: p.Do("dump").Rows}
}

// options turns "a=1 b=2" into fields of a request.
func options(text string) string { return strings.ReplaceAll(text, " ", "\t") }

// requireRecoversClean runs Chronicle's recovery, which must find nothing but the
// one thing that it also reports of healthy maps.
func requireRecoversClean(t *testing.T, p *jvm.Peer, path, opts string) {
	t.Helper()
	for _, row := range p.Do("recover", path, options(opts)).Rows {
		require.Contains(t, row[0], "wrong lowest free chunk")
	}
}

func contents(t testing.TB, m *Map) map[string]string {
	t.Helper()
	all := map[string]string{}
	for e, err := range m.All(t.Context()) {
		require.NoError(t, err)
		if _, twice := all[string(e.Key)]; twice {
			t.Fatalf("the key %x comes twice", e.Key)
		}
		all[string(e.Key)] = string(e.Value)
	}
	return all
}

func pathOf(m *Map) string { return m.file.OS().Name() }

func requireSound(t testing.TB, path string) *Verification {
	t.Helper()
	v, err := Verify(t.Context(), path, VerifyOptions{})
	require.NoError(t, err)
	require.Empty(t, v.Faults)
	return v
}

// writableSamples leaves out those that Go only reads, or cannot even read.
func writableSamples(t testing.TB) []string {
	return slices.DeleteFunc(sampleNames(t), func(name string) bool {
		return strings.HasPrefix(name, "replicated") || name == "custom-sizes"
	})
}

func put(ctx context.Context, m *Map, key, value []byte) error {
	return m.Modify(ctx, key, func(old []byte) error { copy(old, value); return nil })
}

// readThrough reads m's file without opening it, which would wait for a lease of m's.
func readThrough(m *Map) ([]byte, error) {
	return io.ReadAll(io.NewSectionReader(m.file.OS(), 0, math.MaxInt64))
}
