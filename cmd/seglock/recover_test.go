//go:build linux

package main

import (
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

func TestLookingChangesNothing(t *testing.T) {
	m := fixture(t, "long-long")
	crash(t, hold(t, m.path, "read", "--index=0"))
	m.leave(t, m.segment(1), waiter)
	m.leave(t, m.global, write)
	side := read(t, m.path+".seglock")
	modified := proctest.Must(os.Stat(m.path)).ModTime()

	text := seglock(t, exitNo, "inspect", brief, m.path).stdout
	assert.Contains(t, text, "segment 1: a waiter is registered, the lock is free: its process is dead")
	assert.Regexp(t, `global lock: the write lock is held.*\n  Next: .*seglock repair`, text)
	assert.Contains(t, text, "STUCK: 3 locks.")
	seglock(t, exitNo, "recover", "--dry-run", brief, m.path)
	seglock(t, 0, "recover", "--dry-run", "--force", "--name=global", brief, m.path)
	assert.Regexp(t, `global lock +100.0% +0.0% +0.0% +100.0% +0.0% +write`, seglock(t, 0, "watch", "--count=1", "--interval=10ms", m.path).stdout)

	assert.Equal(t, modified, proctest.Must(os.Stat(m.path)).ModTime())
	assert.Equal(t, side, read(t, m.path+".seglock"))
	assert.Equal(t, map[int]rwulock.State{-1: write, 0: reader, 1: waiter}, words(t, m.path))
}

func TestOfflineRecoveryClearsOnlyReadsAndWaits(t *testing.T) {
	const allReaders = update - 1
	for _, c := range []struct{ before, after rwulock.State }{
		{10_000 * reader, 0}, {allReaders | 3*waiter, 0}, {allReaders | update | waiter, update}, {write | waiter, write},
		{write | reader, write | reader}, // impossible, so nothing in it is to be trusted
	} {
		m := fixture(t, "long-long")
		m.leave(t, m.segment(1), c.before)
		m.leave(t, m.global, waiter)
		code, want := 0, map[int]rwulock.State{}
		if c.after != 0 {
			code, want[1] = exitNo, c.after
		}
		plan := parse[map[string]any](t, seglock(t, code, "recover", "--json", "--dry-run", brief, m.path).stdout)
		done := parse[map[string]any](t, seglock(t, code, "recover", "--json", brief, m.path).stdout)
		plan["dry_run"] = false
		assert.Equal(t, plan, done)
		assert.Equal(t, want, words(t, m.path))
		if c.after != 0 {
			follow(t, 0, inspect(t, exitNo, m.path).Locks[0].Next)
		}
		assert.Empty(t, inspect(t, 0, m.path).Locks)
	}
}

func TestForceNeedsTheWordAsShown(t *testing.T) {
	m := fixture(t, "long-long")
	m.leave(t, m.global, write)
	m.leave(t, m.segment(0), write|waiter)
	assert.Contains(t, seglock(t, exitNo, "recover", "--force", "--index=0", "--word=0x80000000", m.path).stdout, "the word is 0x180000000, not 0x80000000")
	assert.Contains(t, seglock(t, 0, "recover", "--force", "--name=global", "--word=0x80000000", m.path).stdout, "global lock: cleared the write lock")
	assert.Equal(t, map[int]rwulock.State{0: write | waiter}, words(t, m.path))
	assert.Contains(t, seglock(t, 0, "recover", "--force", "--index=0", brief, m.path).stdout,
		"cleared the write lock, a waiter (word 0x180000000); the data under it may be half written")
	assert.Empty(t, words(t, m.path))
}

func TestForceLeavesNoStaleNoteAndSparesTheLiving(t *testing.T) {
	m := fixture(t, "long-long")
	crash(t, hold(t, m.path, "read", "--index=1"))
	seglock(t, 0, "recover", "--force", "--index=1", "--word=1", m.path)
	living := hold(t, m.path, "read", "--index=1", "--untracked")
	assert.Contains(t, seglock(t, exitNo, "recover", brief, m.path).stdout, "The file is in use")
	living.Tell("")
	require.NoError(t, living.Wait(), "its hold was not taken for the dead one")

	living = hold(t, m.path, "read", "--index=1")
	m.leave(t, m.segment(1), 3*reader)
	assert.Contains(t, seglock(t, 0, "recover", "--force", "--index=1", brief, m.path).stdout, "cleared 2 read locks")
	living.Tell("")
	require.NoError(t, living.Wait())
	assert.Empty(t, words(t, m.path))
}

func TestStoppedHolderKeepsItsLock(t *testing.T) {
	m := fixture(t, "long-long")
	c := hold(t, m.path, "write", "--index=0")
	c.Stop()
	assert.False(t, inspect(t, 0, m.path).Locks[0].Stuck)
	seglock(t, 0, "recover", brief, m.path)
	seglock(t, exitNo, "recover", "--force", "--index=0", brief, m.path)
	c.Continue()
	c.Tell("")
	require.NoError(t, c.Wait())
}

func TestHolderInAnotherPIDNamespaceIsAlive(t *testing.T) {
	m := fixture(t, "long-long")
	isolated := func(args ...string) *exec.Cmd {
		cmd := command(args...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
		return cmd
	}
	if err := isolated("--version").Run(); err != nil {
		t.Skip("no PID namespace can be made here:", err)
	}
	c := proctest.Run(t, isolated("run", "--mode=read", "--index=0", m.path, "--", "sh", "-c", "echo held; read line"))
	c.Expect("held")
	assert.Contains(t, inspect(t, 0, m.path).Locks[0].Verdict, "held by living process 1;")
	finish(t, 0, isolated("recover", brief, m.path))
	finish(t, exitTimeout, isolated("run", "--mode=write", "--index=0", "--timeout=50ms", m.path, "--", "true"))
	c.Tell("")
	require.NoError(t, c.Wait())
}

func TestTableAfterKills(t *testing.T) {
	path := newTable(t)
	writer, reading := hold(t, path, "write", "--name=accounts[7]"), hold(t, path, "read", "--name=log")
	crash(t, writer)
	crash(t, reading)
	before := read(t, path)

	r := inspect(t, exitNo, path)
	require.Len(t, r.Locks, 2)
	assert.Contains(t, r.Locks[0].Verdict, fmt.Sprint("the write lock of dead process ", writer.Cmd.Process.Pid))
	plan := seglock(t, exitNo, "recover", "--dry-run", brief, path).stdout
	assert.Contains(t, plan, "log[0]: would clear the read lock")
	assert.Contains(t, plan, "accounts[7]: marked inconsistent")
	assert.Equal(t, before, read(t, path))

	assert.Regexp(t, `accounts\[7\]: cleared the write lock .* half written`, follow(t, exitNo, r.Locks[0].Next).stdout)
	use := []string{"run", "--mode=read", "--all", path, "--", "true"}
	assert.Contains(t, seglock(t, exitBadFile, use...).stderr, "needs a repair")
	r = inspect(t, exitNo, path)
	require.Len(t, r.Locks, 1)
	assert.Contains(t, follow(t, 0, r.Locks[0].Next).stdout, "cleared the mark of inconsistency")
	seglock(t, 0, use...)
}

func TestDamagedSideTableDoesNotHideTheMap(t *testing.T) {
	m := fixture(t, "long-long")
	require.NoError(t, os.WriteFile(m.path+".seglock", []byte("something else"), 0o644))
	assert.Contains(t, seglock(t, 0, "inspect", m.path).stdout, "Warning: the side table is ignored")
	assert.Contains(t, seglock(t, exitBadFile, "dump", m.path).stderr, "--untracked")
}

func TestWatchFollowsALock(t *testing.T) {
	path := newTable(t)
	type frame struct {
		Locks []struct {
			Name         string
			Held, Waited float64
		}
	}
	watch := start(t, "watch", "--json", "--interval=10ms", path)
	assert.Empty(t, parse[frame](t, watch.Line()).Locks)
	hold(t, path, "read", "--name=accounts[1]")
	hold(t, path, "write", "--name=log")
	start(t, "run", "--mode=read", "--name=log", path, "--", "true")
	var f frame
	proctest.Until(t, "a whole frame shows the waiter", func() bool {
		f = parse[frame](t, watch.Line())
		return len(f.Locks) == 2 && f.Locks[0].Waited == 1
	})
	assert.Equal(t, "{[{log[0] 1 1} {accounts[1] 1 0}]}", fmt.Sprint(f))
	interrupt(t, watch, syscall.SIGINT, 0)
}

func TestForceKeepsTheQueuedWhileTheFileIsInUse(t *testing.T) {
	for _, options := range [][]string{{"--index=0"}, {"--index=0", "--untracked"}} {
		m := fixture(t, "long-long")
		hold(t, m.path, "read", options...)
		m.leave(t, m.segment(1), 2*reader|update|waiter)
		for _, left := range []rwulock.State{update | waiter, waiter, 0} {
			plan := parse[map[string]any](t, seglock(t, 0, "recover", "--force", "--index=1", "--json", "--dry-run", brief, m.path).stdout)
			done := parse[map[string]any](t, seglock(t, 0, "recover", "--force", "--index=1", "--json", brief, m.path).stdout)
			assert.Equal(t, plan["actions"], done["actions"])
			assert.Equal(t, left, words(t, m.path)[1])
		}
		m.leave(t, m.segment(0), reader|waiter)
		if len(options) == 1 {
			assert.Contains(t, seglock(t, exitNo, "recover", "--force", "--index=0", "--word=0x100000001", m.path).stdout, "a living process holds it")
		}
	}
}

func TestRecoverCreatesNoSideTable(t *testing.T) {
	for _, run := range []func(*testing.T, int, ...string) result{seglock, unprivileged} {
		m := fixture(t, "long-long")
		restrict(t, m.path, 0o666)
		if os.Getuid() == 0 {
			require.NoError(t, os.Chown(m.path, 65534, 65534))
		}
		m.leave(t, m.global, waiter)
		m.leave(t, m.segment(1), reader)
		m.leave(t, m.segment(3), write)
		run(t, exitNo, "recover", brief, m.path)
		assert.Equal(t, map[int]rwulock.State{3: write}, words(t, m.path))
		run(t, 0, "recover", "--force", "--index=3", brief, m.path)
		assert.Empty(t, words(t, m.path))
		assert.NoFileExists(t, m.path+".seglock")
	}
}
