//go:build linux

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

func TestLiveForceDoesNotRobAJVMThatWaitsInAnIteration(t *testing.T) {
	victim, other := jvm.Borrow(t), jvm.Borrow(t)
	path := liveMap(t, victim, "segments=4")
	victim.Do("fill", 0, 100)
	other.Do("open", path)
	keys, at := spread(victim, 4)
	low := keys[slices.Index(at, 0)]
	victim.Do("lock", low, "write", "lock")
	victim.Kill()
	other.Do("start", "scan", "scan", low)
	awaitWord(t, path, 3, update)

	assert.Contains(t, inspect(t, exitNo, path).Locks[0].Next, "thread dump")
	out := seglock(t, exitNo, "repair", "--force", brief, path).stdout
	assert.Regexp(t, "(?s)does not choose.*stop the JVMs.*thread dump.*--every-lock", out)
	assert.Equal(t, map[int]rwulock.State{0: write, 3: update}, words(t, path))
	seglock(t, 0, "repair", "--force", fmt.Sprint("--key=", low), brief, path)
	assert.EqualValues(t, 100, other.Do("join", "scan").Int(""))
}

func TestLiveTheWatcherHealsAfterTheOnlyJVM(t *testing.T) {
	path := filepath.Join(proctest.LeasableDir(t), "live.cm3")
	seglock(t, exitNoAccess, "repair", path)
	assert.Contains(t, seglock(t, 0, "repair", "--if-exists", path).stdout, "has not been made yet")
	watch := start(t, "repair", "--watch", "--if-exists", path)

	p := jvm.Borrow(t)
	p.Do("open", path, "segments=1")
	p.Do("fill", 0, 10)
	assert.Contains(t, watch.Line(), "Watching")
	for _, key := range []int{1, 2} { // in two contexts
		p.Do("lock", key, "update", "lock")
		p.Do("replace", key, 100)
	}
	p.Kill()
	assert.Contains(t, watch.Line(), "since nobody had the file open")
	assert.Regexp(t, `\(key [12]\).*\(key [12]\)  Removed 2 entries`, watch.Line()+watch.Line()+watch.Line())
	assert.Contains(t, watch.Line(), "put --restore")

	// It spoils no other repair's proof, even while it is stopped.
	p = jvm.Borrow(t)
	p.Do("open", path)
	p.Do("lock", 3, "update", "lock")
	p.Do("replace", 3, 100)
	watch.Stop()
	p.Kill()
	assert.Contains(t, seglock(t, 0, "repair", "--if-exists", "--keep-doubtful", path).stdout, "may be half written: key 3.")
	watch.Continue()

	// Nor does it keep Chronicle's recovery out, or stay with a file that is deleted.
	p = jvm.Borrow(t)
	p.Do("recover", path)
	assert.EqualValues(t, 100, p.Do("get", 3).Int(""))
	assert.Contains(t, watch.Line(), "Watching")
	require.NoError(t, os.Remove(path))
	p.Do("open", path, "segments=2")
	assert.Contains(t, watch.Line(), "Watching")
	interrupt(t, watch, syscall.SIGTERM, 0)
}

func TestLiveAPlainWordAfterAKilledJVM(t *testing.T) {
	path := filepath.Join(proctest.LeasableDir(t), "counter")
	require.NoError(t, os.WriteFile(path, make([]byte, 128), 0o600))
	assert.Contains(t, seglock(t, 0, "inspect", "--offset=64", path).stdout, "OK: no lock is held")
	p := jvm.Borrow(t)
	p.Do("header", path, 64, "updateLock")
	p.Do("header", path, 64, "readLock")
	next := func() string {
		return parse[inspection](t, seglock(t, exitNo, "inspect", "--json", "--offset=0x40", brief, path).stdout).Locks[0].Next
	}
	assert.Contains(t, next(), "make sure that no living JVM")
	seglock(t, exitNo, "repair", "--offset=64", brief, path)
	assert.EqualValues(t, update|reader, p.Do("step", path, 64, "getState").Int(""))

	p.Kill()
	assert.Contains(t, follow(t, exitNo, next()).stdout, "cleared a read lock")
	assert.Contains(t, follow(t, 0, next()).stdout, "the word at offset 64: cleared the update lock")
	assert.Equal(t, make([]byte, 128), read(t, path))
	assert.Len(t, proctest.Must(os.ReadDir(filepath.Dir(path))), 1)
	seglock(t, exitUsage, "repair", "--offset=4", path)
	assert.Contains(t, seglock(t, exitBadFile, "inspect", "--offset=128", path).stderr, "it has 128 bytes")
}
