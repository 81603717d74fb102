//go:build linux

package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/locktable"
)

func TestHelpVersionAndCompletion(t *testing.T) {
	assert.Contains(t, seglock(t, 0, "--help").stdout, exitCodes)
	for _, name := range []string{"inspect", "watch", "run", "get", "dump", "snapshot", "recover"} {
		assert.Contains(t, seglock(t, 0, "help", name).stdout, "Examples:\n  seglock "+name)
	}
	assert.Regexp(t, `^seglock version \S+\n$`, seglock(t, 0, "--version").stdout)
	assert.Contains(t, seglock(t, 0, "completion", "bash").stdout, "__start_seglock")
	assert.Contains(t, seglock(t, 0, "__complete", "run", "--mode", "").stdout, "read\nupdate\nwrite\n")
	assert.Contains(t, seglock(t, 0, "__complete", "run", newTable(t), "--name", "").stdout, "accounts\nlog\n")
}

func TestWrongCommandLineChangesNothing(t *testing.T) {
	m, table := fixture(t, "long-long"), newTable(t)
	for line, want := range map[string]string{
		"inspct MAP":                                      "Did you mean this? inspect",
		"inspect":                                         "missing FILE",
		"inspect MAP MAP":                                 "unexpected argument",
		"inspect --timeout soon MAP":                      "want a time",
		"inspect --observe 0 MAP":                         "more than zero",
		"get MAP seven":                                   "not a Java Long",
		"get --hex MAP 123":                               "two digits a byte",
		"snapshot --max-hold 1m MAP MAP.copy":             "at most 45s",
		"run --mode none --index 0 MAP -- true":           "unknown lock mode",
		"run --name alice MAP -- true":                    `no group "alice"`,
		"run TABLE -- true":                               "choose the locks",
		"run --name= TABLE -- true":                       "--name is empty",
		"run --name log[x] TABLE -- true":                 `no group "log[x]"`,
		"run --name log --index -1 TABLE -- true":         "not -1",
		"run --by-name --name a --key b TABLE -- true":    "no index or key",
		"run -E 256 -n --all TABLE -- true":               "out of range",
		"run -w NaN --all TABLE -- true":                  "want a time",
		"recover --force --name acounts TABLE":            `no group "acounts"`,
		"inspect --json --prometheus MAP":                 "either",
		"run --mode shared --index 0 MAP -- true":         "unknown lock mode",
		"run --mode read MAP -- true":                     "choose the locks",
		"run --mode read --all --index 0 MAP -- true":     "choose the locks",
		"run --mode read --all MAP true":                  "then --",
		"run --mode read --index 999 MAP -- true":         "not 999",
		"run --mode read --name global MAP -- true":       "only 2 s",
		"run --mode read --index 0 TABLE -- true":         `one of "accounts", "log"`,
		"run --mode read --name acounts[1] TABLE -- true": `no group "acounts"`,
		"run --mode read --name log[1] TABLE -- true":     "0 to 0, not 1",
		"recover --force MAP":                             "needs a lock",
		"recover --index 1 MAP":                           "go with --force",
		"recover --force --name segments --word 0x1 MAP":  "for one lock",
	} {
		r := seglock(t, exitUsage, strings.Fields(strings.NewReplacer("MAP", m.path, "TABLE", table).Replace(line))...)
		assert.Contains(t, r.stderr, want, line)
		assert.Empty(t, r.stdout, line)
	}
	assert.NoFileExists(t, m.path+".seglock")
}

func TestBadFilesAreNamedAndLeftAlone(t *testing.T) {
	whole, table := read(t, fixture(t, "long-long").path), read(t, newTable(t))
	notReady := append([]byte{}, whole...)
	notReady[11] |= 0x80
	for want, content := range map[string][]byte{
		"the file is empty":        {},
		"not a lock table":         []byte("name,price\nEURUSD,1.08\n"),
		"version 2":                []byte("\xac\xed\x00\x05sr\x00-net.openhft.chronicle.map.VanillaChronicleMap"),
		"truncated":                whole[:len(whole)/2],
		"marked not ready":         notReady,
		"lock table is damaged: i": table[:len(table)/2],
	} {
		dir := t.TempDir()
		path := filepath.Join(dir, "bad")
		require.NoError(t, os.WriteFile(path, content, 0o644))
		for _, args := range [][]string{
			{"inspect", path}, {"watch", path}, {"get", path, "1"}, {"dump", path}, {"recover", path},
			{"snapshot", path, path + ".copy"}, {"run", "--mode=read", "--all", path, "--", "true"},
		} {
			assert.Contains(t, seglock(t, exitBadFile, append([]string{"--timeout=0"}, args...)...).stderr, want, args)
		}
		assert.Equal(t, content, read(t, path))
		entries, err := os.ReadDir(dir)
		require.NoError(t, err)
		assert.Len(t, entries, 1)
	}
	assert.Contains(t, seglock(t, exitBadFile, "get", newTable(t), "key").stderr, "is a lock table")

	failure := parse[map[string]any](t, seglock(t, exitNoAccess, "inspect", "--json", filepath.Join(t.TempDir(), "absent")).stderr)
	assert.Contains(t, failure["error"], "no such file")
	assert.InDelta(t, exitNoAccess, failure["code"], 0)
}

func TestTextFromAFileIsEscaped(t *testing.T) {
	const name = "a\x1b[2J\u009b\u202e\n"
	path := newTable(t, locktable.Group{Name: name})
	hold(t, path, "write", "--all")
	for _, r := range []result{
		seglock(t, 0, "inspect", brief, path),
		seglock(t, 0, "inspect", brief, "--json", path),
		seglock(t, 0, "watch", "--count=1", "--interval=5ms", path),
		seglock(t, exitNo, "recover", "--force", "--index=0", brief, path),
		seglock(t, exitTimeout, "run", "--mode=read", "--all", "--timeout=0", path, "--", "true"),
	} {
		assert.Contains(t, r.stdout+r.stderr, `[2J\u009b\u202e`)
		assert.False(t, strings.ContainsAny(r.stdout+r.stderr, "\x1b\u009b\u202e"), "%q", r)
	}
	assert.Equal(t, name+"[0]", inspect(t, 0, path).Locks[0].Name)
	assert.Equal(t, `é 世\xff\t"`, escape("é 世\xff\t\""))
}
