//go:build linux

package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/doctor"
	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
)

func piped(t *testing.T, code int, input string, args ...string) result {
	t.Helper()
	cmd := command(args...)
	cmd.Stdin = strings.NewReader(input)
	return finish(t, code, cmd)
}

func storedBytes(t *testing.T, path string) []string {
	return slices.Sorted(strings.Lines(seglock(t, 0, "dump", "--hex", path).stdout))
}

// emptied returns a copy of a sample without its entries.
func emptied(t *testing.T, name string) string {
	path := fixture(t, name).path
	m := proctest.Must(compat.Open(t.Context(), path))
	defer m.Close()
	for _, e := range proctest.Must(collect(m.All(t.Context()))) {
		require.NoError(t, m.Remove(t.Context(), e.Key))
	}
	return path
}

func TestLoadGivesBackEveryByteOfADump(t *testing.T) {
	odd := map[string][][2]string{
		"string-string": {{"eda0bd", "edb080ed9fbf"}, {"efbfbd", "00c0802c225c"}, {"c080", "0a0d7f"}},
		"int-double":    {{"f0ffffff", "010000000000f8ff"}, {"f1ffffff", "000000000000f0ff"}},
	}
	for _, sample := range jvm.Samples[jvm.Current] {
		if strings.HasPrefix(sample.Name, "replicated") || sample.Name == "custom-sizes" {
			continue
		}
		old := fixture(t, sample.Name).path
		for _, e := range odd[sample.Name] {
			seglock(t, 0, "put", "--hex", old, e[0], e[1])
		}
		want := storedBytes(t, old)
		for _, way := range []string{"--json", "--hex", "--decode"} {
			path := emptied(t, sample.Name)
			out := piped(t, 0, seglock(t, 0, "dump", "--json", way, old).stdout, "load", "--json", path).stdout
			assert.EqualValues(t, len(want), parse[loaded](t, out).Stored)
			assert.Equal(t, want, storedBytes(t, path), "%s %s", sample.Name, way)
		}
	}
}

func TestLoadTakesFilesAsPeopleSaveThem(t *testing.T) {
	const text = "{\"key\":\"a\",\"value\":\"é😀\"}\r\n\r\n { \"value\": \"x\\ty\", \"key\": \"b\" }\r\n" +
		`{"key":"c","value":"edited","value_bytes":"eda0bd"}`
	wide := string(proctest.Must(binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\ufeff"+text)))))
	assert.Contains(t, piped(t, exitBadFile, strings.Replace(wide, "\x00\xde", "", 1), "load", emptied(t, "string-string")).stderr, "line 1: ")
	for _, saved := range []string{text, "\ufeff" + text + "\n\n", wide} {
		path := emptied(t, "string-string")
		assert.Equal(t, "Stored 3 entries.\n", piped(t, 0, saved, "load", path).stdout)
		assert.ElementsMatch(t, []string{"a\té😀\n", "b\tx\\ty\n", "c\tedited\n"}, slices.Collect(strings.Lines(seglock(t, 0, "dump", path).stdout)))
		assert.Contains(t, piped(t, 0, saved, "load", "--if-absent", path).stdout, "Stored 0 entries. Left out 3")
	}
}

func TestLoadStopsAtABadLine(t *testing.T) {
	for name, c := range map[string]struct {
		good string
		bad  []string
	}{
		"long-long": {`{"key":1,"value":2}`, []string{
			"1\t2", `{"key":1}`, `{"key":1,"value":2`, `{"key":1,"value":2.5}`, `{"key":1,"value":2,"vlaue":3}`, `[]`, `{"key":1,"value":2}}`,
			`{"key":1,"value":"00","value_hex":true}`, `{"key":"1,"value":2}`, `{"key":9223372036854775808,"value":2}`, `{"key":1,"value":null}`,
		}},
		"string-string": {`{"key":"a","value":"b"}`, []string{
			`{"key":"a","value":"\\ufffd\ud800"}`, `{"key":"a","value":"\ufffd","value_bytes":"eda0zz"}`, `{"key":"a","value":"\ufffd","value_bytes":"ff"}`,
			`{"key":1,"value":"b"}`, `{"key":"a","value":"\ud83d"}`, "{\"key\":\"a\",\"value\":\"\xe9\"}",
		}},
		"aligned": {`{"key":"a","value":"00","value_hex":true}`, []string{`{"key":"a","value":"cafe"}`}},
	} {
		for _, bad := range c.bad {
			path := emptied(t, name)
			r := piped(t, exitBadFile, c.good+"\n\n"+bad+"\n"+c.good, "load", path)
			assert.Equal(t, "Stored 1 entry.\n", r.stdout, bad)
			assert.Contains(t, r.stderr, "line 3: ", bad)
			assert.Len(t, storedBytes(t, path), 1)
		}
	}
}

func TestLoadStreamsAndShowsProgress(t *testing.T) {
	path, terminal := emptied(t, "long-long"), newTerminal(t)
	cmd := command("load", path)
	terminal.start(t, cmd)
	go func() {
		for t.Context().Err() == nil {
			_, _ = terminal.WriteString("{\"key\":1,\"value\":2}\n")
		}
	}()
	terminal.await(t, " so far")
	assert.Equal(t, "2\n", seglock(t, 0, "get", path, "1").stdout)
	require.NoError(t, cmd.Process.Signal(syscall.SIGTERM))
	terminal.await(t, "Stored ")
	require.EqualError(t, cmd.Wait(), "exit status 143")
}

func TestLoadStoresNothingThatItHasReadAheadOfASignal(t *testing.T) {
	path := emptied(t, "long-long")
	f, m := proctest.Must(doctor.Open(t.Context(), path)), proctest.Must(compat.Open(t.Context(), path))
	defer f.Close()
	defer m.Close()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for range 1000 { // the end of the input races with the signal
		l := loader{app: new(app), codec: codecFlags{}.codec(f)}
		require.ErrorIs(t, l.load(ctx, m, strings.NewReader(`{"key":1,"value":2}`)), context.Canceled)
		require.Zero(t, l.Stored)
	}
}

func TestRawValuesPassUnchanged(t *testing.T) {
	for name, values := range map[string][]string{"aligned": {"\x00\xff\r\n", ""}, "string-string": {"é😀\x00\\\n", "\xed\xa0\xbd"}} {
		path := fixture(t, name).path
		for _, value := range values {
			piped(t, 0, value, "put", "--raw", path, "k")
			assert.Equal(t, value, seglock(t, 0, "get", "--raw", path, "k").stdout)
		}
	}
	piped(t, exitUsage, "\xff", "put", "--raw", fixture(t, "string-string").path, "k")
	piped(t, exitUsage, "42\n", "put", "--raw", fixture(t, "long-long").path, "1")
}

func roomOf(t *testing.T, path string) doctor.Room {
	f := proctest.Must(doctor.Open(t.Context(), path))
	defer f.Close()
	return proctest.Must(f.Inspect(t.Context(), 1)).Map.Room
}

func TestLiveAFullMapIsSeenComingAndCanBeMoved(t *testing.T) {
	p := jvm.Borrow(t)
	for _, shape := range []string{
		"segments=8", "segments=8 tiering=false", "segments=4 bloat=2.5", "segments=1 bloat=3", "segments=4 value=string valueSize=2",
	} {
		old, larger := filepath.Join(t.TempDir(), "old"), filepath.Join(t.TempDir(), "new")
		p.Do("open", old, "entries=2000", strings.ReplaceAll(shape, " ", "\t"))
		require.Zero(t, roomOf(t, old).Used)
		filled, warned, toldToGrow := 0, 0, false
		for ; ; filled += 50 {
			if _, err := p.Call("fill", filled, 50); err != nil {
				break
			}
			room := roomOf(t, old)
			require.EqualValues(t, filled+50, room.SlotsUsed)
			if toldToGrow = toldToGrow || room.NeedsGrowth && room.ExtraTiersUsed == 0; warned == 0 && room.Used >= doctor.NearlyFull {
				warned = filled + 50
			}
		}
		assert.InDelta(t, 0.75, float64(warned)/float64(filled), 0.17, "%s: warned at %d of %d", shape, warned, filled)
		assert.Equal(t, !strings.Contains(shape, "tiering"), toldToGrow, shape)
		assert.Contains(t, seglock(t, 0, "inspect", old).stdout, "NEARLY FULL")
		assert.Regexp(t, `\nseglock_used_ratio{.*} (1|0\.9\d*)\n`, seglock(t, 0, "inspect", "--prometheus", old).stdout)

		dump, size := seglock(t, 0, "dump", "--json", old).stdout, p.Do("size").Int("")
		p.Do("open", larger, "entries=40000", strings.ReplaceAll(shape, " ", "\t"))
		assert.Equal(t, fmt.Sprintf("Stored %d entries.\n", size), piped(t, 0, dump, "load", larger).stdout)
		assert.Equal(t, size, p.Do("verify").Int(""))
		assert.Zero(t, p.Do("missing", filled).Int(""))
	}
}

func TestLoadSaysHowFarItGotIntoAFullMap(t *testing.T) {
	var input strings.Builder
	for i := range 5000 {
		fmt.Fprintf(&input, "{\"key\":%d,\"value\":1}\n", i)
	}
	path := emptied(t, "long-long")
	r := piped(t, exitFailed, input.String(), "load", "--json", path)
	stored := parse[loaded](t, r.stdout).Stored
	assert.Len(t, storedBytes(t, path), int(stored))
	assert.Contains(t, r.stderr, fmt.Sprintf("line %d: ", stored+1))
}
