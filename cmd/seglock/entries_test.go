//go:build linux

package main

import (
	"math"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/rwulock"
)

func linesOf(text string) []string { return strings.Split(strings.TrimSuffix(text, "\n"), "\n") }

func TestDumpAndGetAgreeWithJava(t *testing.T) {
	// The columns of Java's rows that the command's output should match.
	for name, columns := range map[string][]int{
		"long-long": {3, 4}, "int-double": {3, 4}, "double-chars": {3, 4}, "string-string": {3, 4}, "tiers": {3, 4},
		"3.20.84": {3, 4}, "replicated": {3, 4}, "enum-cell": {1, 2}, "set": {3},
	} {
		t.Run(name, func(t *testing.T) {
			m := fixture(t, name)
			var want []string
			for _, row := range m.rows {
				line := row[columns[0]]
				if len(columns) > 1 {
					line += "\t" + row[columns[1]]
				}
				want = append(want, line)
			}
			assert.ElementsMatch(t, want, linesOf(seglock(t, 0, "dump", m.path).stdout))
			key, value, _ := strings.Cut(want[1], "\t")
			assert.Equal(t, value+"\n", seglock(t, 0, "get", m.path, key).stdout)
			assert.Equal(t, m.rows[0][2]+"\n", seglock(t, 0, "get", "--hex", m.path, m.rows[0][1]).stdout)
			assert.Empty(t, words(t, m.path))
		})
	}
}

func TestJSONEntries(t *testing.T) {
	m := fixture(t, "int-double")
	var want []string
	for _, row := range m.rows {
		want = append(want, `{"key":`+row[3]+`,"value":`+row[4]+`}`)
	}
	assert.ElementsMatch(t, want, linesOf(seglock(t, 0, "dump", "--json", m.path).stdout))
	assert.Equal(t, want[0]+"\n", seglock(t, 0, "get", m.path, m.rows[0][3], "--json").stdout)
	assert.Contains(t, seglock(t, exitNo, "get", m.path, "-999", "--timeout", "1").stderr, `"-999": key not found`)
	assert.Contains(t, seglock(t, 0, "dump", "--json", fixture(t, "set").path).stdout, `"value":null}`)
	assert.Contains(t, seglock(t, exitBadFile, "dump", fixture(t, "custom-sizes").path).stderr, "ByteSize")

	for text, x := range map[string]float64{"NaN": math.NaN(), "Infinity": math.Inf(1), "-Infinity": math.Inf(-1)} {
		assert.Equal(t, datum{asString, []byte(text)}, column{format: plainFormats[compat.Double]}.show(compat.AppendDouble(nil, x)))
	}
	assert.Equal(t, datum{asHex, []byte{1, 2}}, column{format: plainFormats[compat.Long]}.show([]byte{1, 2}))
}

func TestDumpSkipsAStuckSegment(t *testing.T) {
	m := fixture(t, "long-long")
	m.leave(t, m.segment(1), write)
	var want []string
	for _, row := range m.rows {
		if row[0] != "1" {
			want = append(want, row[3]+"\t"+row[4])
		}
	}
	require.Less(t, len(want), len(m.rows))
	r := seglock(t, exitTimeout, "dump", "--timeout=10ms", m.path)
	assert.ElementsMatch(t, want, linesOf(r.stdout))
	assert.Regexp(t, `(?s)segment 1: .*write=true.*incomplete: 1 segment `, r.stderr)
	assert.Equal(t, map[int]rwulock.State{1: write}, words(t, m.path))
}

func TestReadOnlyFileAndFolder(t *testing.T) {
	m := fixture(t, "long-long")
	m.leave(t, m.segment(1), reader)
	key, value := m.rows[0][3], m.rows[0][4]

	restrict(t, m.path, 0o444)
	assert.Contains(t, unprivileged(t, exitNo, "inspect", brief, m.path).stdout, "segment 1: a read lock is held")
	if os.Getuid() == 0 { // only the owner gets the proof that nobody uses it
		assert.Contains(t, unprivileged(t, exitNo, "recover", "--dry-run", brief, m.path).stdout, "except to the file's owner or root")
		require.NoError(t, os.Chown(m.path, 65534, 65534))
	}
	assert.Contains(t, unprivileged(t, 0, "recover", "--dry-run", brief, m.path).stdout, "would clear a read lock")
	assert.NotContains(t, unprivileged(t, exitNoAccess, "remove", m.path, key).stderr, "--untracked")

	restrict(t, m.path, 0o666)
	assert.Contains(t, unprivileged(t, exitNoAccess, "get", m.path, key).stderr, "--untracked")
	assert.Equal(t, value+"\n", unprivileged(t, 0, "get", "--untracked", m.path, key).stdout)
	unprivileged(t, 7, "run", "--untracked", "--mode=update", "--all", m.path, "--", "/bin/sh", "-c", "exit 7")
	unprivileged(t, 0, "recover", brief, m.path)
	assert.Empty(t, words(t, m.path))
}

func TestSnapshot(t *testing.T) {
	m := fixture(t, "long-long")
	dir := t.TempDir()
	whole, target := read(t, m.path), filepath.Join(dir, "copy")
	hold(t, m.path, "read", "--index=0")

	r := seglock(t, 0, "snapshot", "--progress", m.path, target)
	assert.Contains(t, r.stdout, "segments were held for up to")
	assert.Contains(t, r.stderr, "(100%)")
	assert.Equal(t, whole, read(t, target))
	assert.Contains(t, seglock(t, exitFailed, "snapshot", m.path, target).stderr, "exists")
	stats := parse[map[string]any](t, seglock(t, 0, "snapshot", "--json", "--timeout=0", m.path, target+"2").stdout)
	assert.InDelta(t, len(whole), stats["size"], 0)

	m.leave(t, m.segment(1), update)
	failed := filepath.Join(t.TempDir(), "copy")
	assert.Contains(t, seglock(t, exitTimeout, "snapshot", "--max-hold=50ms", m.path, failed).stderr, "segment 1 is still taken")
	assert.Contains(t, seglock(t, exitTimeout, "snapshot", "--timeout=0", m.path, failed).stderr, "segment 1")
	waiting := start(t, "snapshot", m.path, failed)
	awaitWord(t, m.path, 0, reader|update)
	interrupt(t, waiting, syscall.SIGINT, 130)
	assert.Equal(t, map[int]rwulock.State{0: reader, 1: update}, words(t, m.path))
	left, err := filepath.Glob(filepath.Join(filepath.Dir(failed), "*"))
	require.NoError(t, err)
	assert.Empty(t, left)
}
