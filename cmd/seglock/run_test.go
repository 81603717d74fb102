//go:build linux

package main

import (
	"fmt"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

func TestRunHoldsWhatWasChosen(t *testing.T) {
	m := fixture(t, "long-long")
	row := m.rows[len(m.rows)-1]
	all := map[int]rwulock.State{}
	for i := range int(m.segments) {
		all[i] = write
	}
	for line, want := range map[string]map[int]rwulock.State{
		"read --index 1 --index 0":     {0: reader, 1: reader},
		"update --key " + row[3]:       {proctest.Must(strconv.Atoi(row[0])): update},
		"write --name segments[1]":     {1: write},
		"write --all":                  all,
		"update --index 1 --untracked": {1: update},
	} {
		args := strings.Fields(line)
		c := hold(t, m.path, args[0], args[1:]...)
		assert.Equal(t, want, words(t, m.path), line)
		c.Tell("")
		require.NoError(t, c.Wait())
		assert.Empty(t, words(t, m.path), line)
	}
}

func TestRunOnATableExcludesTheLibrary(t *testing.T) {
	path := newTable(t)
	table, err := locktable.Open(t.Context(), path)
	require.NoError(t, err)
	defer table.Close()
	owner := proctest.Must(table.NewOwner())
	defer owner.Close()
	alice := proctest.Must(owner.LockFor("accounts", []byte("alice")))

	c := hold(t, path, "write", "--name=accounts", "--key=alice")
	assert.False(t, proctest.Must(alice.TryReadLock()))
	r := inspect(t, 0, path)
	require.Len(t, r.Locks, 1)
	assert.Contains(t, r.Locks[0].Verdict, fmt.Sprint("held by living process ", c.Cmd.Process.Pid))
	seglock(t, exitTimeout, "run", "--mode=read", "--timeout=0", "--name", alice.String(), path, "--", "true")
	seglock(t, 0, "run", "--mode=write", "--timeout=0", "--name=log", path, "--", "true")
	c.Tell("")
	require.NoError(t, alice.WriteLock(t.Context()))
}

func TestRunPassesOnExitCodesAndSignals(t *testing.T) {
	m := fixture(t, "long-long")
	run := func(command ...string) []string {
		return append([]string{"run", "--mode=write", "--all", m.path, "--"}, command...)
	}
	assert.Equal(t, result{3, "out\n", "err\n"}, seglock(t, 3, run("sh", "-c", "echo out; echo err >&2; exit 3")...))
	seglock(t, 128+9, run("sh", "-c", "kill -9 $$")...)
	seglock(t, exitNotFound, run("./no-such-command")...)
	seglock(t, exitCannot, run(m.path)...)

	for _, s := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGUSR1} {
		c := start(t, run("sh", "-c", fmt.Sprintf(`trap 'echo caught; read line; exit 42' %d; echo held; while :; do sleep 0.01; done`, s))...)
		c.Expect("held")
		require.NoError(t, c.Cmd.Process.Signal(s))
		c.Expect("caught")
		assert.Len(t, words(t, m.path), int(m.segments), "the command still runs")
		c.Tell("")
		assert.ErrorContains(t, c.Wait(), "exit status 42")
		assert.Empty(t, words(t, m.path))
	}
}

func TestRunGivesUpItsWaitOnASignal(t *testing.T) {
	m := fixture(t, "long-long")
	m.leave(t, m.segment(1), reader)
	c := start(t, "run", "--mode=write", "--all", m.path, "--", "true")
	awaitWord(t, m.path, 1, reader|waiter)
	interrupt(t, c, syscall.SIGTERM, 143)
	assert.Equal(t, map[int]rwulock.State{1: reader}, words(t, m.path))
}

func TestHoldsLiveAsLongAsTheCommand(t *testing.T) {
	m := fixture(t, "long-long")
	c := hold(t, m.path, "read", "--index=1")
	killOnlySeglock(t, c)
	assert.Contains(t, seglock(t, 0, "recover", brief, m.path).stdout, "Nothing to do")
	seglock(t, 0, "recover", "--force", "--index=1", "--word=1", m.path)
	assert.Equal(t, map[int]rwulock.State{1: reader}, words(t, m.path))

	crash(t, c)
	assert.Contains(t, seglock(t, 0, "recover", brief, m.path).stdout, "cleared a read lock")
	assert.Empty(t, words(t, m.path))
}

func killOnlySeglock(t *testing.T, c *proctest.Child) {
	t.Helper()
	require.NoError(t, c.Cmd.Process.Kill())
	proctest.Until(t, "seglock is dead", func() bool {
		return strings.Contains(string(read(t, fmt.Sprintf("/proc/%d/stat", c.Cmd.Process.Pid))), ") Z ")
	})
}
