//go:build linux

package main

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/race"
	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
)

func TestDecodedTypesAreAsJavaWroteThem(t *testing.T) {
	for _, name := range []string{"uuid-boolean", "byte-short", "char-float", "sign-enum", "int-values", "long-values"} {
		t.Run(name, func(t *testing.T) {
			m := fixture(t, name)
			var decoded, stored []string
			for _, row := range m.rows {
				decoded, stored = append(decoded, row[3]+"\t"+row[4]), append(stored, row[1]+"\t"+row[2])
			}
			assert.ElementsMatch(t, decoded, linesOf(seglock(t, 0, "dump", "--decode", m.path).stdout))
			assert.Contains(t, seglock(t, 0, "dump", m.path).stdout, "\t"+m.rows[0][2]+"\n", "without the flag it is hex")
			for _, row := range m.rows[:min(4, len(m.rows))] {
				assert.Equal(t, row[4]+"\n", seglock(t, 0, "get", "--decode", m.path, row[3]).stdout)
				seglock(t, 0, "remove", "--decode", m.path, row[3])
				seglock(t, 0, "put", "--decode", "--if-absent", m.path, row[3], row[4])
			}
			assert.ElementsMatch(t, stored, linesOf(seglock(t, 0, "dump", "--hex", m.path).stdout))
			seglock(t, 0, job(m.path, "--decode", "--key", m.rows[0][3])...)
		})
	}
}

func TestJSONMarksHex(t *testing.T) {
	flags, counters, cells := fixture(t, "uuid-boolean"), fixture(t, "long-values"), fixture(t, "enum-cell")
	yes := flags.rows[1]
	for line, want := range map[string]string{
		flags.path + " " + yes[1]:                     `{"key":"` + yes[1] + `","value":"59","key_hex":true,"value_hex":true}`,
		flags.path + " --decode " + yes[3]:            `{"key":"` + yes[3] + `","value":true}`,
		counters.path + " 5":                          `{"key":5,"value":"0500000000000000","value_hex":true}`,
		counters.path + " --decode 5":                 `{"key":5,"value":5}`,
		cells.path + " --decode GREEN":                `{"key":"GREEN","value":"0100000000000000","value_hex":true}`,
		fixture(t, "set").path + " --hex 30":          `{"key":"30","value":"","key_hex":true,"value_hex":true}`,
		fixture(t, "char-float").path + " --decode 世": `{"key":"世","value":"NaN"}`,
	} {
		assert.Equal(t, want+"\n", seglock(t, 0, append([]string{"get", "--json"}, strings.Fields(line)...)...).stdout)
	}
}

func TestAKeyOfTheWrongSizeOrTypeIsCalledSo(t *testing.T) {
	for _, c := range []struct {
		code             int
		name, line, want string
	}{
		{exitNo, "long-long", "get --hex 05", "key not found: it has the wrong size, 1 byte, where this map's keys, of class long, have 8"},
		{exitNo, "byte-short", "remove 05", "wrong type"},
		{exitNo, "long-long", "get 999", "key not found\n"},
		{exitNo, "byte-short", "get 10", "wrong type, since this map's keys are serialized Java objects of class byte; --decode"},
		{exitNo, "sign-enum", "get --decode MINUS", "a constant of an enum seglock.peer.Type$Sign"},
		{exitUsage, "sign-enum", "get PLUS", "--decode"},
		{exitUsage, "sign-enum", "get --decode 1+1", "not a constant"},
		{exitUsage, "byte-short", "get --decode 128", "not a Java Byte"},
		{exitUsage, "byte-short", "put --decode 1 32768", `value "32768" is not a Java Short`},
		{exitUsage, "char-float", "get --decode ab", "not a Java Character"},
		{exitUsage, "char-float", "get --decode 😀", "not a Java Character"},
		{exitUsage, "char-float", "put --decode a 1e39", "not a Java Float"},
		{exitUsage, "uuid-boolean", "get --decode 1-2-3-4-5", "not a UUID"},
		{exitUsage, "uuid-boolean", "put --decode 123e4567-e89b-12d3-a456-426614174000 yes", "true or false"},
		{exitUsage, "uuid-boolean", "get --decode --hex 00", "decode hex"},
	} {
		words := strings.Fields(c.line)
		assert.Contains(t, seglock(t, c.code, append([]string{words[0], fixture(t, c.name).path}, words[1:]...)...).stderr, c.want, c.line)
	}
}

func TestLiveDecodedTypes(t *testing.T) {
	for _, version := range []string{jvm.Current, "3.20.84"} {
		p := jvm.BorrowVersion(t, version)
		for kind, texts := range map[string][]string{
			"boolean": {"true", "false"}, "byte": {"-128", "7"}, "short": {"32767", "-2"}, "char": {"é", "7"}, "float": {"-0.1", "NaN"},
			"uuid": {"ffffffff-0000-12d3-8000-426614174000", "00000000-0000-0000-0000-000000000001"},
			"sign": {"PLUS", "負"}, "intValue": {"-2147483648", "5"}, "longValue": {"9223372036854775807", "-5"},
		} {
			path := liveMap(t, p, "key="+kind, "value="+kind, "entries=100", "segments=2")
			p.Do("put", texts[0], texts[1])
			assert.Equal(t, texts[1]+"\n", seglock(t, 0, "get", "--decode", path, texts[0]).stdout, kind)
			seglock(t, 0, "put", "--decode", path, texts[1], texts[0])
			assert.Equal(t, texts[0], p.Do("get", texts[1]).Result, kind)
			seglock(t, 0, "remove", "--decode", path, texts[0])
			assert.Equal(t, "1", p.Do("verify").Result, kind)
		}

		path := liveMap(t, p, "value=decimal")
		p.Do("put", 1, "1.5")
		stored := p.Do("dump").Rows[0][2]
		assert.Equal(t, "1\t"+stored+"\n", seglock(t, 0, "dump", "--decode", path).stdout)
		assert.Contains(t, seglock(t, exitUsage, "put", "--decode", path, "2", "TEN").stderr, "are no enum")
		seglock(t, 0, "put", "--decode", path, "2", stored)
		assert.Equal(t, "1.5", p.Do("get", 2).Result)
	}
}

func TestStreamedTextIsThatOfAWholeString(t *testing.T) {
	piece := rapid.OneOf(rapid.String(), rapid.SampledFrom([]string{
		"\xed\xa0\xbd", "\xed\xb8\x80", "\xed", "\xff", `\`, `"`, "'", "\b\f\n\x7f", "\u2028", strings.Repeat("é", 2047),
	}))
	rapid.Check(t, func(t *rapid.T) {
		stored := []byte(strings.Join(rapid.SliceOf(piece).Draw(t, "pieces"), ""))
		var got, want bytes.Buffer
		streamed, whole := printer{out: bufio.NewWriter(&got)}, printer{out: bufio.NewWriter(&want)}
		d := datum{asString, stored}
		require.NoError(t, streamed.entry(d, datum{asHex, stored}))
		text, none := column{format: plainFormats[compat.String], form: compat.String}, column{format: plainFormats[compat.None]}
		require.NoError(t, streamed.jsonEntry(codec{text, none}, compat.Entry{Key: stored}))
		require.NoError(t, whole.fields(d.plain(), hex.EncodeToString(stored)))
		line := struct {
			Key      string  `json:"key"`
			Value    *string `json:"value"`
			KeyBytes string  `json:"key_bytes,omitempty"`
		}{Key: compat.ParseString(stored)}
		if !bytes.Equal(compat.AppendString(nil, line.Key), stored) {
			line.KeyBytes = hex.EncodeToString(stored)
		}
		require.NoError(t, whole.json(line))
		require.NoError(t, streamed.Flush())
		require.NoError(t, whole.Flush())
		require.Equal(t, want.String(), got.String())
	})
}

// peakMemory returns the peak resident size of a command that prints about as much as
// expected. It asks while the last of that is unread, because wait4 counts the parent's too.
func peakMemory(t *testing.T, printed int, args ...string) (peak int) {
	cmd := command(args...)
	out := proctest.Must(cmd.StdoutPipe())
	require.NoError(t, cmd.Start())
	const unread = 2 << 20
	proctest.Must(io.CopyN(io.Discard, out, int64(printed-unread)))
	_, status, _ := strings.Cut(string(proctest.Must(os.ReadFile(fmt.Sprintf("/proc/%d/status", cmd.Process.Pid)))), "VmHWM:")
	proctest.Must(fmt.Sscan(status, &peak))
	assert.InDelta(t, unread, proctest.Must(io.Copy(io.Discard, out)), 100)
	require.NoError(t, cmd.Wait())
	return peak << 10
}

func TestLiveHugeValueIsStreamed(t *testing.T) {
	const size = 40 << 20
	p := jvm.Borrow(t)
	path := liveMap(t, p, "value=string", "segments=1", "chunkSize=1048576", "chunksPerTier=64", "entriesPerSegment=4")
	m := proctest.Must(compat.Open(t.Context(), path))
	defer m.Close()
	const units = size / 16
	require.NoError(t, m.Put(t.Context(), compat.AppendLong(nil, 1), bytes.Repeat(compat.AppendString(nil, "abcd\n😀é世"), units)))
	for line, printed := range map[string]int{"get 1": 15 * units, "get --json 1": 15 * units, "dump --json": 15 * units, "dump --hex": 2 * size} {
		words := strings.Fields(line)
		peak := peakMemory(t, printed, append([]string{words[0], path}, words[1:]...)...)
		t.Logf("%s: %d MB", line, peak/1e6)
		// The file's own pages count, and then there is the one copy that lets the lock go.
		if !race.Enabled {
			assert.Less(t, peak, 2*size+30<<20, line)
		}
	}
}
