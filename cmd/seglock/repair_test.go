//go:build linux

package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
)

func TestPutAndRemove(t *testing.T) {
	m := fixture(t, "long-long")
	seglock(t, 0, "put", m.path, "-7", "-8", "--timeout", "5")
	seglock(t, exitNo, "put", "--if-absent", m.path, "-7", "9")
	assert.Equal(t, "-8\n", seglock(t, 0, "get", m.path, "-7").stdout)
	seglock(t, 0, "remove", m.path, "-7")
	seglock(t, exitNo, "remove", m.path, "-7")

	before := read(t, m.path)
	for line, want := range map[string]string{
		"put MAP 1": "missing VALUE", "put MAP": "missing KEY and VALUE", "put MAP 1 one": `value "one" is not a Java Long`,
		"put --hex MAP 0100000000000000 01": "1 bytes where 8", "repair --word 1 MAP": "for one lock", "repair --watch --force MAP": "goes only with",
		"repair --index 4 MAP": "not 4", "repair --index 1 --word 0 MAP": "a free lock",
	} {
		assert.Contains(t, seglock(t, exitUsage, strings.Fields(strings.Replace(line, "MAP", m.path, 1))...).stderr, want)
	}
	assert.Equal(t, before, read(t, m.path))

	set, texts := fixture(t, "set").path, fixture(t, "string-string").path
	seglock(t, 0, "put", set, "new")
	seglock(t, exitUsage, "put", set, "new", "1")
	assert.Contains(t, seglock(t, 0, "dump", set).stdout, "new\n")
	seglock(t, 0, "put", texts, "--", "-é", "😀")
	assert.Equal(t, "😀\n", seglock(t, 0, "get", texts, "--", "-é").stdout)
	assert.Contains(t, seglock(t, exitFailed, "put", texts, "k", strings.Repeat("x", 9000)).stderr, "too large")
	assert.Contains(t, seglock(t, exitBadFile, "put", fixture(t, "replicated").path, "1", "x").stderr, "replicated")
	for _, args := range [][]string{{"put", "1", "2"}, {"remove", "1"}, {"verify"}, {"repair", "--watch"}} {
		assert.Contains(t, seglock(t, exitBadFile, append([]string{args[0], newTable(t)}, args[1:]...)...).stderr, "is a lock table")
	}
}

// killedInAPut leaves key 5 with a new value and its old checksum.
func killedInAPut(t *testing.T) recorded {
	m := fixture(t, "long-long")
	entry := compat.AppendLong(compat.AppendLong(nil, 5), 5)
	m.leave(t, int64(bytes.Index(read(t, m.path), entry))+8, 77)
	view := proctest.Must(compat.OpenReadOnly(t.Context(), m.path))
	defer view.Close()
	m.leave(t, view.SegmentFor(entry[:8]).Offset(), write)
	return m
}

func TestVerifyRepairAndRestore(t *testing.T) {
	m := killedInAPut(t)
	before := read(t, m.path)
	r := seglock(t, exitBadFile, "verify", "--progress", m.path)
	assert.Contains(t, r.stdout, "does not match its checksum (key 5)")
	assert.Contains(t, r.stdout, "DAMAGED: 2 faults.")
	assert.Contains(t, r.stderr, "checked 4 of 4 segments (100%)")
	assert.Len(t, parse[compat.Verification](t, seglock(t, exitBadFile, "verify", "--json", m.path).stdout).Faults, 2)
	assert.Contains(t, seglock(t, 0, "repair", "--dry-run", m.path).stdout, "Would remove 1 entry")
	assert.Equal(t, before, read(t, m.path))

	assert.Contains(t, follow(t, 0, inspect(t, exitNo, m.path).Locks[0].Next).stdout, "since nobody had the file open")
	assert.Contains(t, seglock(t, 0, "verify", m.path).stdout, "OK: 50 entries in 4 segments.")
	assert.NoFileExists(t, m.path+".seglock")
	saved := proctest.Must(filepath.Glob(m.path + ".removed-*.jsonl"))
	assert.Contains(t, seglock(t, 0, "put", "--restore", saved[0], m.path).stdout, "Put back 1 entry.")
	assert.Equal(t, "77\n", seglock(t, 0, "get", m.path, "5").stdout)
}

func TestRepairOfAFileInUseNeedsForce(t *testing.T) {
	m := killedInAPut(t)
	defer proctest.Must(os.OpenFile(m.path, os.O_RDWR, 0)).Close()
	assert.Contains(t, seglock(t, exitNo, "repair", brief, m.path).stdout, "add --force")
	assert.Contains(t, seglock(t, exitNo, "repair", "--force", "--key=5", "--word=1", brief, m.path).stdout, "the word is 0x80000000, not 0x1")
	assert.Contains(t, seglock(t, exitBadFile, "verify", "--timeout=0", m.path).stdout, "the lock stays held")
	assert.Len(t, words(t, m.path), 1)
	seglock(t, 0, "repair", "--force", brief, m.path)
	seglock(t, 0, "verify", m.path)
}

func TestRecoverKeepsOutOfARepair(t *testing.T) {
	m := fixture(t, "long-long")
	view := proctest.Must(compat.OpenReadOnly(t.Context(), m.path))
	defer view.Close()
	m.leave(t, proctest.Must(view.Segment(1)).Offset(), 1)
	repairing := proctest.Must(mapped.Open(m.path, mapped.Options{ReadOnly: true}))
	require.True(t, proctest.Must(repairing.LockRepairs(mapped.Exclusive)))
	assert.Contains(t, seglock(t, exitNo, "recover", brief, m.path).stdout, "another repair")
	assert.Contains(t, seglock(t, exitFailed, "recover", "--force", "--index=1", "--word=1", m.path).stderr, "another repair")
	assert.Len(t, words(t, m.path), 1)
	require.NoError(t, repairing.Close())
	seglock(t, 0, "recover", brief, m.path)
}

func TestWatchRepairsAfterATrackedWriter(t *testing.T) {
	m := fixture(t, "long-long")
	watch := start(t, "repair", "--watch", m.path)
	assert.Contains(t, watch.Line(), "Watching")
	crash(t, hold(t, m.path, "write", "--index=2"))
	assert.Contains(t, watch.Line(), "segment 2: released")
	assert.Empty(t, words(t, m.path))
	interrupt(t, watch, syscall.SIGTERM, 0)
}

func TestABackupThatCannotBeWritten(t *testing.T) {
	m := fixture(t, "tiers")
	want := seglock(t, 0, "dump", "--untracked", m.path).stdout
	restrict(t, m.path, 0o444)
	r := unprivileged(t, 0, "dump", m.path)
	assert.Equal(t, want, r.stdout)
	assert.Contains(t, r.stderr, "read without locks")
	assert.Equal(t, m.rows[0][2]+"\n", unprivileged(t, 0, "get", m.path, m.rows[0][1]).stdout)
	assert.Regexp(t, "Read 2 segments without locks.*\nOK: 199 entries", unprivileged(t, 0, "verify", m.path).stdout)
	unprivileged(t, exitNoAccess, "put", m.path, "00", "00")

	m = killedInAPut(t)
	restrict(t, m.path, 0o444)
	assert.Contains(t, unprivileged(t, exitBadFile, "dump", m.path).stderr, "may be half written")
	unprivileged(t, exitBadFile, "verify", "--timeout=0", m.path)
	unprivileged(t, exitNoAccess, "repair", m.path)
}

func TestLiveAJVMGoesOnAfterARepair(t *testing.T) {
	victim, other := jvm.Borrow(t), jvm.Borrow(t)
	// The shape that Chronicle's recovery empties.
	path := liveMap(t, victim, "entries=100", "segments=1", "bloat=50")
	victim.Do("fill", 0, 2000)
	for key := range 500 {
		victim.Do("remove", key)
	}
	other.Do("open", path)
	victim.Do("lock", 1, "write", "lock")
	victim.Kill()
	other.Do("start", "put", "put", 1, 7)
	other.Do("start", "write", "lock", 2, "write", "try", 50_000)
	awaitWord(t, path, 0, write|waiter)

	repair := start(t, "repair", "--force", "--observe=1s", path)
	assert.Equal(t, "true", other.Do("join", "write").Result)
	other.Do("start", "write", "lock", 2, "close")
	other.Do("join", "write")
	other.Do("join", "put")
	require.NoError(t, repair.Wait())
	assert.EqualValues(t, 1501, other.Do("verify").Int(""))
	seglock(t, 0, "verify", path)
}
