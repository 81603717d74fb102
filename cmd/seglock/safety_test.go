//go:build linux

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

// script runs a shell script in dir, with the command as $SEGLOCK.
func script(t *testing.T, code int, dir, text string) result {
	t.Helper()
	self, cmd := command(), exec.Command("bash", "-c", text)
	cmd.Dir, cmd.Env = dir, append(self.Env, "SEGLOCK="+strings.Join(self.Args, " "))
	return finish(t, code, cmd)
}

func TestCommandKeepsItsCallersDescriptors(t *testing.T) {
	m := fixture(t, "long-long")
	before := read(t, m.path)
	var many []int
	for fd := 3; fd < 60; fd += 1 + fd/12%2 { // in runs and with gaps, wherever seglock's own may fall
		many = append(many, fd)
	}
	for _, target := range []string{m.path, "--untracked " + m.path, newTable(t)} {
		for _, fds := range [][]int{{3}, {4}, {10, 11, 200}, many, {3, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30}} {
			var writes, opens, want string
			for _, fd := range fds {
				writes += fmt.Sprintf("echo %d >&%d;", fd, fd)
				opens += fmt.Sprintf(" %d>>log", fd)
				want += fmt.Sprintln(fd)
			}
			dir := t.TempDir()
			script(t, 0, dir, fmt.Sprintf("$SEGLOCK run --mode read --all %s -- bash -c '%s' %s", target, writes, opens))
			require.Equal(t, want, string(read(t, filepath.Join(dir, "log"))), target)
		}
		script(t, 0, t.TempDir(), "$SEGLOCK run --mode read --all "+target+` -- bash -c 'for fd in {3..99}; do echo ruin >&$fd; done; true'`)
		seglock(t, 0, "inspect", strings.TrimPrefix(target, "--untracked "))
	}
	require.Equal(t, before, read(t, m.path))
	seglock(t, 0, "dump", m.path)
}

func TestRunUnderMake(t *testing.T) {
	if _, err := exec.LookPath("make"); err != nil {
		t.Skip(err)
	}
	m, dir := fixture(t, "long-long"), t.TempDir()
	before := read(t, m.path)
	// The two inner jobs end only if they run at once, which takes the job server's token.
	require.NoError(t, os.WriteFile(filepath.Join(dir, "Makefile"), []byte(
		"all:\n\t$(SEGLOCK) run --mode read --all "+m.path+" -- $(MAKE) a b\n"+
			"a:\n\ttimeout 20 cat pipe\nb:\n\ttimeout 20 sh -c 'echo met >pipe'\n"), 0o600))
	r := script(t, 0, dir, "mkfifo pipe && MAKEFLAGS= make -s -j2")
	assert.Equal(t, result{0, "met\n", ""}, r)
	require.Equal(t, before, read(t, m.path))
}

func TestScriptWithoutInterpreterLine(t *testing.T) {
	path := filepath.Join(t.TempDir(), "job")
	require.NoError(t, os.WriteFile(path, []byte("echo \"$1\"\nexit 5\n"), 0o700))
	assert.Equal(t, "a b\n", seglock(t, 5, "run", "--mode=read", "--all", newTable(t), "--", path, "a b").stdout)
}

func TestUntrackedHoldsLiveAsLongAsTheCommand(t *testing.T) {
	m := fixture(t, "long-long")
	c := hold(t, m.path, "read", "--index=1", "--untracked")
	killOnlySeglock(t, c)
	seglock(t, exitNo, "recover", brief, m.path)
	crash(t, c)
	seglock(t, 0, "recover", brief, m.path)
}

func TestRuinedMapIsNoLockTable(t *testing.T) {
	m := fixture(t, "long-long")
	seglock(t, 0, "get", m.path, m.rows[0][3])
	m.leave(t, 0, 7)
	m.leave(t, 8, 7)
	for _, path := range []string{m.path, m.path + ".seglock"} {
		assert.Contains(t, seglock(t, exitBadFile, "inspect", path).stderr, "damaged")
		seglock(t, exitBadFile, "run", "--mode=read", "--all", path, "--", "true")
		seglock(t, exitBadFile, "recover", path)
	}
}

func TestDeletedSideTableIsReported(t *testing.T) {
	m := fixture(t, "long-long")
	hold(t, m.path, "read", "--index=1")
	require.NoError(t, os.Remove(m.path+".seglock"))
	assert.Contains(t, seglock(t, exitNo, "inspect", brief, m.path).stdout, "the side table was deleted")
	assert.Contains(t, seglock(t, exitFailed, "dump", m.path).stderr, "processes still use it")
}

func TestAdviceThatCanLoseDataSaysSo(t *testing.T) {
	m := fixture(t, "long-long")
	for i, word := range []rwulock.State{write, write | reader, reader | update | waiter, waiter} {
		m.leave(t, m.segment(int64(i)), word)
	}
	replicated := fixture(t, "replicated")
	replicated.leave(t, replicated.first, write)
	assert.Regexp(t, "copy the file first.*recoverPersistedTo.*can lose data", inspect(t, exitNo, replicated.path).Locks[0].Next)
	table := newTable(t)
	crash(t, hold(t, table, "write", "--name=log"))
	seglock(t, exitNo, "recover", brief, table)
	locks := append(inspect(t, exitNo, m.path).Locks, inspect(t, exitNo, table).Locks...)
	defer proctest.Must(compat.Open(t.Context(), m.path)).Close()
	locks = append(locks, inspect(t, exitNo, m.path).Locks...)

	risky := 0
	for _, l := range locks {
		steps := strings.Count(l.Next, "recoverPersistedTo") + strings.Count(l.Next, "--force")
		assert.Equal(t, steps, strings.Count(l.Next, "can lose data"), l.Next)
		assert.Equal(t, steps, strings.Count(l.Next, "copy the file first"), l.Next)
		risky += steps
	}
	assert.GreaterOrEqual(t, risky, len(locks)/2)
}

const mapOwner, member, stranger, team = 61001, 61002, 61003, 61000

// sharedMap copies a map to dir, for a group that its owner is not in.
func sharedMap(t *testing.T, dir string) string {
	if os.Getuid() != 0 {
		t.Skip("only root can give a file away")
	}
	proctest.OpenToAll(t, dir)
	path := filepath.Join(dir, "map.cm3")
	require.NoError(t, os.WriteFile(path, read(t, fixture(t, "long-long").path), 0o600))
	require.NoError(t, os.Chown(path, mapOwner, team))
	require.NoError(t, os.Chmod(path, 0o660))
	return path
}

func dumpAs(t *testing.T, code int, path string, uid uint32) result {
	t.Helper()
	groups := []uint32{uid}
	if uid == member {
		groups = append(groups, team)
	}
	return finish(t, code, proctest.AsUser(t, command("dump", path), uid, groups...))
}

func TestSideTableAdmitsWhomTheMapAdmits(t *testing.T) {
	for _, first := range []uint32{member, mapOwner, 0} {
		path := sharedMap(t, proctest.LeasableDir(t))
		for _, uid := range []uint32{first, mapOwner, member} {
			dumpAs(t, 0, path, uid)
		}
		// Not even the creator's own group gets in.
		r := finish(t, exitNoAccess, proctest.AsUser(t, command("inspect", path+".seglock"), stranger, stranger, mapOwner, member))
		assert.Contains(t, r.stderr, ".seglock: permission denied")
	}
}

func TestNoSideTableThatTheOwnerCannotOpen(t *testing.T) {
	proctest.WithMounts(t, func() {
		dir := t.TempDir()
		proctest.Mount(t, "ramfs", dir, "ramfs", 0, "") // which has no access control lists
		path := sharedMap(t, dir)
		assert.Contains(t, dumpAs(t, exitNoAccess, path, member).stderr, "--untracked")
		assert.Len(t, proctest.Must(os.ReadDir(dir)), 1)
		dumpAs(t, 0, path, 0)
		dumpAs(t, 0, path, member)
		dumpAs(t, 0, path, mapOwner)
	})
}

func TestOnAnOverlay(t *testing.T) {
	proctest.WithMounts(t, func() {
		m, root := fixture(t, "long-long"), t.TempDir()
		m.leave(t, m.segment(1), reader)
		proctest.Mount(t, "tmpfs", root, "tmpfs", 0, "")
		require.NoError(t, os.Mkdir(filepath.Join(root, "lower"), 0o755))
		for _, name := range []string{"run", "untracked", "recover"} {
			require.NoError(t, os.WriteFile(filepath.Join(root, "lower", name), read(t, m.path), 0o644))
		}
		require.NoError(t, os.WriteFile(filepath.Join(root, "lower", "table"), read(t, newTable(t)), 0o644))
		merged := proctest.Overlay(t, root)
		// Each of these copies its file up.
		seglock(t, 0, "run", "--mode=read", "--all", merged+"/run", "--", "true")
		seglock(t, 0, "run", "--mode=read", "--all", "--untracked", merged+"/untracked", "--", "true")
		seglock(t, 0, "run", "--mode=write", "--all", merged+"/table", "--", "true")
		seglock(t, 0, "recover", brief, merged+"/table")
		out := seglock(t, exitNo, "recover", brief, merged+"/recover").stdout
		assert.Contains(t, out, "cannot prove")
		follow(t, 0, out)
		assert.Empty(t, words(t, merged+"/recover"))
	})
}

func TestLiveHiddenJVMThatHasLostItsFileLock(t *testing.T) {
	p := jvm.Borrow(t)
	if err := exec.Command("unshare", "-p", "-f", "--mount-proc", "true").Run(); err != nil {
		t.Skip("no PID namespace can be made here:", err)
	}
	path := liveMap(t, p, "segments=4")
	p.Do("slurp", path)
	p.Do("lock", 1, "read", "lock")
	require.False(t, inspect(t, exitNo, path).FileLocked)

	hidden := "unshare -p -f --mount-proc $SEGLOCK recover " + brief + " " + path
	assert.Contains(t, script(t, exitNo, "/", hidden).stdout, "another process has it open or mapped")
	script(t, exitNo, "/", hidden+" --dry-run")
	assert.Len(t, words(t, path), 1)
	p.Kill()
	script(t, 0, "/", hidden)
	assert.Empty(t, words(t, path))
}

// The warning in the advice is about this.
func TestLiveChroniclesRecoveryCanLoseEveryEntry(t *testing.T) {
	p := jvm.Borrow(t)
	options := []any{"entries=100", "segments=1", "bloat=50"}
	path := liveMap(t, p, options...)
	p.Do("fill", 0, 2000)
	for key := range 500 {
		p.Do("remove", key)
	}
	require.EqualValues(t, 1500, p.Do("size").Int(""))
	p.Do(append([]any{"recover", path}, options...)...)
	require.Zero(t, p.Do("size").Int(""))
}
