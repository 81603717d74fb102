//go:build linux

package main

import (
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/doctor"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

var hostileNames = []string{
	"alice", "accounts", "accounts[7]", "other[1]", "--force", "it's $(x) \\n", `"a\x00"`, "a\x00", "a\xff", "a\xfe",
	"`b`", "\x1b[2J\u202e\nOK", `x"} 1`, "世界",
}

// killHolders leaves each name with a dead writer.
func killHolders(t *testing.T, path string, names ...string) {
	for _, name := range names {
		crash(t, hold(t, path, "write", "--by-name", "--hex", "--name", hex.EncodeToString([]byte(name))))
	}
}

func TestAdviceClearsThatNameAlone(t *testing.T) {
	path := newTable(t)
	killHolders(t, path, hostileNames...)
	crash(t, hold(t, path, "write", "--name=accounts[7]"))
	seglock(t, exitNo, "recover", brief, path)
	text := seglock(t, exitNo, "inspect", brief, path).stdout
	assert.Contains(t, text, "\n\"accounts[7]\": marked")
	assert.Contains(t, text, "\naccounts[7]: marked")
	assert.Contains(t, text, "locks by name; ")
	assert.NotContains(t, text, "\nOK")

	table, found := openTable(t, path), inspect(t, exitNo, path).Locks
	require.Len(t, found, len(hostileNames)+1)
	for i, l := range found {
		assert.Contains(t, text, l.Next, "the advice is printed as it must be typed")
		follow(t, 0, l.Next)
		var want, left []string
		for _, l := range found[i+1:] {
			want = append(want, l.Next)
		}
		for _, l := range inspect(t, min(len(want), exitNo), path).Locks {
			left = append(left, l.Next)
		}
		require.Equal(t, want, left, l.Name)
	}
	require.NoError(t, table.Do(t.Context(), rwulock.Write, hostileNames, func(locktable.Hold) error { return nil }))
}

func TestForceByName(t *testing.T) {
	path := jobFile(t)
	killHolders(t, path, "alice")
	hold(t, path, "write", "--name=bob")
	seglock(t, exitNo, "recover", "--force", "--name=bob", brief, path)
	seglock(t, 0, "recover", "--force", "--name=bob", "--word=0x80000000", path)
	seglock(t, 1, job(path, "-n", "--name=bob")...)
	assert.Contains(t, seglock(t, 0, "recover", "--force", "--name=carol", brief, path).stdout, "Nothing to do")
	assert.Contains(t, seglock(t, 0, "recover", "--force", "--name=alice", brief, path).stdout, `"alice": cleared the mark`)
	assert.Len(t, inspect(t, 0, path).Locks, 1)
}

func TestForceIsNotMisledByAReusedIndex(t *testing.T) {
	path := jobFile(t)
	killHolders(t, path, "alice")
	table := openTable(t, path)
	index := proctest.Must(table.Status())[0].Index
	f := proctest.Must(doctor.Open(t.Context(), path))
	defer f.Close()
	shown := proctest.Must(f.Inspect(t.Context(), 1)).Locks[0]

	require.NoError(t, table.Repair(t.Context(), "alice", func() error { return nil }))
	successor := ""
	for i := 0; successor == ""; i++ {
		require.NoError(t, table.Do(t.Context(), rwulock.Read, []string{fmt.Sprint(i)}, func(locktable.Hold) error {
			if s := proctest.Must(table.Status())[0]; s.Index == index {
				successor = s.Name
			}
			return nil
		}))
	}
	killHolders(t, path, successor)
	require.NoError(t, table.Recover(t.Context()))
	r, err := f.Force(t.Context(), map[doctor.LockID]rwulock.State{shown.LockID: shown.State.State}, doctor.ForceOptions{})
	require.NoError(t, err)
	assert.Empty(t, r.Actions)
	_, _, err = table.TryLock(rwulock.Read, successor)
	assert.ErrorIs(t, err, locktable.ErrInconsistent)
}

func TestAGroupComesBeforeAName(t *testing.T) {
	path := newTable(t)
	table := openTable(t, path)
	h := proctest.Must(table.Lock(t.Context(), rwulock.Write, "log", "alice"))
	seglock(t, 0, job(path, "-n", "--name=log")...)
	seglock(t, 1, job(path, "-n", "--name=log", "--by-name")...)
	seglock(t, 1, job(path, "-n", "--name=alice")...)
	hold(t, path, "read", "--all")
	text := seglock(t, 0, "watch", "--count=1", "--interval=5ms", path).stdout
	assert.Regexp(t, `(?m)^"log" +100.0% +0.0% +0.0% +100.0%`, text)
	assert.Regexp(t, `(?m)^log\[0\] +100.0% +100.0%`, text)
	require.NoError(t, h.Unlock())
}

func TestGroupsAddedAfterOpen(t *testing.T) {
	path := jobFile(t)
	openTable(t, path)
	assert.Contains(t, seglock(t, 0, "inspect", "--json", path).stdout, `"groups":[]`)
	f := proctest.Must(doctor.Open(t.Context(), path))
	defer f.Close()
	openTable(t, path, locktable.Group{Name: "late", Locks: 4, Outsiders: true})
	assert.Equal(t, []doctor.LockID{{Group: "late", Index: 3}}, proctest.Must(f.Select(doctor.Selection{Name: "late[3]"})))

	table := openTable(t, path, locktable.Group{Name: "later", Outsiders: true})
	recorded{path: path}.leave(t, proctest.Must(table.Offset("later", 0)), reader)
	r := proctest.Must(f.Inspect(t.Context(), 1))
	assert.Len(t, r.Table.Groups, 2)
	require.Len(t, r.Locks, 1)
	assert.Contains(t, r.Locks[0].Next, "other untracked process")
}

func TestEmbeddedLocksByEitherPath(t *testing.T) {
	type shared struct {
		Count   int64
		Buckets [4]struct{ Lock rwulock.Lock }
	}
	for _, suffix := range []string{"", ".seglock"} {
		data := filepath.Join(proctest.Must(filepath.EvalSymlinks(t.TempDir())), "data")
		value, table, err := locktable.Embed[shared](t.Context(), data, locktable.EmbedOptions{AllTracked: true})
		require.NoError(t, err)
		defer table.Close()
		path, lock := data+suffix, table.Of(&value.Buckets[2].Lock)

		c := hold(t, path, "write", "--name=Buckets.Lock[2]")
		assert.True(t, value.Buckets[2].Lock.State().WriteLocked())
		assert.Contains(t, seglock(t, 0, "inspect", brief, path).stdout, "side table "+data+".seglock, for the locks in "+data+"\n")
		assert.Contains(t, seglock(t, 0, "watch", "--count=1", "--interval=5ms", path).stdout, "Buckets.Lock[2] 100.0%")
		crash(t, c)
		follow(t, exitNo, inspect(t, exitNo, path).Locks[0].Next)
		_, _, err = lock.TryLock(rwulock.Read)
		require.ErrorIs(t, err, locktable.ErrInconsistent)
		follow(t, 0, inspect(t, exitNo, path).Locks[0].Next)
		require.NoError(t, lock.Do(t.Context(), rwulock.Write, func(locktable.Hold) error { return nil }))
		seglock(t, 0, job(path, "--name=alice")...)
		seglock(t, exitUsage, job(path)...)
	}
}

func TestFormat1(t *testing.T) {
	old, path := read(t, "../../locktable/testdata/v1-in-use.locks"), jobFile(t)
	require.NoError(t, os.WriteFile(path, old, 0o644))
	assert.NotEmpty(t, inspect(t, exitNo, path).Locks)
	seglock(t, 0, "inspect", "--prometheus", brief, path)
	seglock(t, 0, "watch", "--count=1", "--interval=5ms", path)
	seglock(t, exitNo, "recover", "--dry-run", brief, path)
	seglock(t, exitUsage, job(path, "--name=absent[1]")...)

	// A process of the earlier release shows that it lives by a lock on one of these bytes.
	user := proctest.Must(mapped.Open(path, mapped.Options{}))
	require.True(t, proctest.Must(user.TryLock(mapped.Range{Start: 1<<61 + 1, Len: 1}, mapped.Exclusive)))
	for _, args := range [][]string{job(path, "-n", "--name=alice"), {"recover", brief, path}} {
		assert.Regexp(t, "format 1.*earlier release.*stop the processes", seglock(t, exitBadFile, args...).stderr)
	}
	assert.True(t, slices.Equal(old, read(t, path)), "the file has changed")

	require.NoError(t, user.Close())
	seglock(t, 0, job(path, "-n", "--name=alice")...)
	assert.EqualValues(t, 2, read(t, path)[8])
}

func TestSideTableOfAMap(t *testing.T) {
	m := fixture(t, "long-long")
	side := m.path + ".seglock"
	seglock(t, 0, job(m.path, "--all")...)
	c := hold(t, side, "write", "--all")
	assert.Equal(t, map[int]rwulock.State{0: write, 1: write, 2: write, 3: write}, words(t, m.path))
	for _, args := range [][]string{job(m.path, "-n", "--index=3"), {"dump", "--timeout=0", m.path}, {"get", "--timeout=0", m.path, "1"}} {
		for _, line := range linesOf(finish(t, map[bool]int{true: 1, false: exitTimeout}[args[0] == "run"], command(args...)).stderr) {
			assert.Equal(t, 1, strings.Count(line, "segment"), "an error names its lock once: %s", line)
		}
	}
	c.Tell("")
	require.NoError(t, c.Wait())
	hold(t, side, "read", "--index=1")
	assert.Contains(t, seglock(t, exitUsage, job(side, "--name=global")...).stderr, "only 2 s")
	seglock(t, exitUsage, job(side, "--name=segmnts")...)

	killHolders(t, m.path, "segments")
	for _, path := range []string{m.path, side} {
		m.leave(t, m.global, write)
		seglock(t, 0, "recover", "--force", "--name=global", brief, path)
		assert.Equal(t, map[int]rwulock.State{1: reader}, words(t, m.path))
	}
	marked := inspect(t, exitNo, m.path).Locks[0]
	assert.Equal(t, "segments", marked.Name)
	follow(t, 0, marked.Next)
	assert.Len(t, inspect(t, 0, m.path).Locks, 1)
}

func TestInspectDoesNotCallADamagedMapOK(t *testing.T) {
	m := fixture(t, "long-long")
	m.leave(t, m.segment(2)+16, 1) // the next tier
	r := seglock(t, exitBadFile, "inspect", brief, m.path)
	assert.Regexp(t, `(?s)segment 2: map is damaged.*\nDAMAGED`, r.stdout)
	assert.NotContains(t, r.stdout, "\nOK")
	m.leave(t, m.segment(1), reader)
	assert.Contains(t, seglock(t, exitBadFile, "inspect", "--json", brief, m.path).stdout, `"damaged":true`)
	assert.Equal(t, series{"": 1}, scrape(t, m.path)["damaged"])
}
