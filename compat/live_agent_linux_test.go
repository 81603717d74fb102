package compat

import (
	"archive/zip"
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/ledger"
	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
)

const agentShape = "value=string segments=4 entries=100"

// withAgent starts a JVM with the agent, whose option is empty or begins with "=".
func withAgent(t *testing.T, version, option string) *jvm.Peer {
	return jvm.StartVersion(t, version, "-javaagent:"+jvm.Agent(t)+option)
}

// watchersOf returns the children of a JVM that watch a map.
func watchersOf(p *jvm.Peer, path string) (pids []int) {
	for _, list := range proctest.Must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", p.Pid()))) {
		children, _ := os.ReadFile(list) // the thread may have ended
		for _, pid := range strings.Fields(string(children)) {
			if maps, _ := os.ReadFile("/proc/" + pid + "/maps"); bytes.Contains(maps, []byte(path+".seglock\n")) {
				pids = append(pids, proctest.Must(strconv.Atoi(pid)))
			}
		}
	}
	return pids
}

func awaitWatcher(t *testing.T, p *jvm.Peer, path string) int {
	var pids []int
	proctest.Until(t, "the agent has started a watcher", func() bool { pids = watchersOf(p, path); return len(pids) == 1 })
	return pids[0]
}

// awaitFirstTurn waits out the turn to repair in which a new watcher becomes a user of the side
// table. A JVM that closes its map during a turn leaves its ledger for others to delete.
func awaitFirstTurn(t *testing.T, watcher int) {
	has := func(lock string) bool {
		return slices.ContainsFunc(proctest.Must(filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", watcher))), func(fd string) bool {
			info, _ := os.ReadFile(fd) // it may be closed by now
			return bytes.Contains(info, []byte(lock))
		})
	}
	const inUse = int64(1<<60 + 2) // the byte that all users of a table lock
	proctest.Until(t, "the watcher uses the side table", func() bool { return has(fmt.Sprint(inUse)) })
	proctest.Until(t, "its turn is over", func() bool { return !has("FLOCK") })
}

func ledgersOf(path string) []string { return proctest.Must(filepath.Glob(path + ledger.Suffix + "*")) }

func isFree(m *Map) bool {
	for i := range m.Header().Segments {
		if segmentAt(m, i).State() != 0 {
			return false
		}
	}
	return m.GlobalState() == 0
}

// tearEntry leaves key 1 half written, and key 2 whole.
func tearEntry(p *jvm.Peer, path string) {
	p.Do("open", path, options(agentShape))
	p.Do("put", 1, "old")
	p.Do("put", 2, "kept")
	p.Do("lock", 1, "write", "lock")
	p.Do("replace", 1, "new")
}

// requireHealed has a JVM find what is left after tearEntry.
func requireHealed(t *testing.T, p *jvm.Peer) {
	t.Helper()
	require.Equal(t, "null", p.Do("get", 1).Result)
	p.Do("put", 1, "again")
	require.Equal(t, "kept", p.Do("get", 2).Result)
	require.EqualValues(t, 2, p.Do("verify").Int(""))
}

func TestLiveAgentOnEveryRelease(t *testing.T) {
	for _, version := range jvm.Versions() {
		t.Run(version, func(t *testing.T) {
			path, dying := newPath(t), withAgent(t, version, "=repair=off")
			tearEntry(dying, path)
			require.Empty(t, watchersOf(dying, path))
			dying.Kill()

			// Under a class loader of its own, as in an application server.
			p := jvm.StartCommand(t, version, func(cmd *exec.Cmd) { cmd.Args[len(cmd.Args)-1] = "seglock.peer.Nested" }, "-javaagent:"+jvm.Agent(t))
			p.Do("open", path, options(agentShape))
			requireHealed(t, p)
			proctest.Until(t, "the dead JVM's ledger is gone", func() bool { return len(ledgersOf(path)) == 1 })
			require.NotContains(t, p.Stderr(), "seglock agent:")

			requireRecoversClean(t, p, path, agentShape)
			awaitFirstTurn(t, awaitWatcher(t, p, path))
			require.Len(t, ledgersOf(path), 1)
			p.Do("close")
			require.Empty(t, ledgersOf(path))
			proctest.Until(t, "the watcher has ended", func() bool { return len(watchersOf(p, path)) == 0 })
		})
	}
}

func TestLiveAgentsWatcherRepairsAfterItsOwnJVM(t *testing.T) {
	dir, p := t.TempDir(), withAgent(t, jvm.Current, "")
	path := filepath.Join(dir, filepath.Base(dir)) // named like its folder
	tearEntry(p, path)
	watcher := awaitWatcher(t, p, path)
	m := mustOpen(t, OpenTracked, path)
	for _, fd := range proctest.Must(filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", p.Pid()))) {
		if info, _ := os.ReadFile(fd); bytes.Contains(info, []byte("OFDLCK")) {
			require.Regexp(t, `flags:\s+02\d{6}\n`, string(info), "no child inherits it")
		}
	}
	p.Kill()
	_, err := m.Get(t.Context(), long(1), nil)
	require.ErrorIs(t, err, ErrNotFound)
	proctest.Until(t, "the watcher has ended", func() bool {
		maps, _ := os.ReadFile(fmt.Sprintf("/proc/%d/maps", watcher))
		return len(maps) == 0
	})
	require.Contains(t, p.Stderr(), "key 1")
	require.Empty(t, ledgersOf(path))
}

func TestLiveAgentKeepsItsHoldsWhileItReadsTheFiles(t *testing.T) {
	path, p := newPath(t), withAgent(t, jvm.Current, "=repair=off")
	tearEntry(p, path)
	p.Do("slurp", path)
	p.Do("slurp", ledgersOf(path)[0])
	m := mustOpen(t, OpenTracked, path)
	require.NoError(t, syscall.Kill(p.Pid(), syscall.SIGSTOP))
	for _, o := range []RepairOptions{{}, {Force: true, EveryLock: true}} {
		claimEverything(t, m)
		o.Observation = 1
		for _, l := range proctest.Must(Repair(t.Context(), path, o)).Locks {
			require.Equal(t, LeftHeld, l.Left)
		}
		require.True(t, m.SegmentFor(long(1)).State().WriteLocked())
	}
	require.NoError(t, syscall.Kill(p.Pid(), syscall.SIGCONT))
	p.Do("lock", 1, "close")
	require.Equal(t, "new", p.Do("get", 1).Result)

	// Whoever can be seen to break the rule ends the proof, since the hold might be theirs.
	p.Do("lock", 1, "write", "lock")
	p.Do("replace", 1, "odd")
	p.Kill()
	plain, untracked := jvm.Borrow(t), mustOpen(t, Open, path)
	plain.Do("open", path, options(agentShape))
	for _, leave := range []func(){func() { require.NoError(t, untracked.Close()) }, func() { plain.Do("slurp", path) }, func() { plain.Do("close") }} {
		require.Equal(t, LeftUnproven, proctest.Must(Repair(t.Context(), path, RepairOptions{Observation: 1})).Locks[0].Left)
		leave()
	}

	// Each repair is killed one store later than the last.
	for stores := 1; ; stores++ {
		child := proctest.Start(t, "repair", path, strconv.Itoa(stores))
		if child.Line() == "done" {
			require.NoError(t, child.Wait())
			require.Greater(t, stores, 1)
			break
		}
		child.Kill()
	}
	requireFree(t, m)
	plain.Do("open", path, options(agentShape))
	requireHealed(t, plain)
}

func TestLiveAgentKeepsItsHoldsAfterACloseThatFails(t *testing.T) {
	path, p := newPath(t), withAgent(t, jvm.Current, "=repair=off")
	tearEntry(p, path)
	p.Do("abandon")
	require.Equal(t, LeftHeld, proctest.Must(Repair(t.Context(), path, RepairOptions{Observation: 1})).Locks[0].Left)
	p.Do("lock", 1, "close")
	requireFree(t, mustOpen(t, Open, path))
}

// The repair has to upgrade, and the lookups of the living hide the dead reader from a count.
func TestLiveAgentHealsBesideBusyReaders(t *testing.T) {
	path, dying, p := newPath(t), withAgent(t, jvm.Current, "=repair=off"), withAgent(t, jvm.Current, "=repair=off")
	tearEntry(dying, path)
	dying.Do("lock", 1, "write", "unlock")
	dying.Do("start", "reader", "lock", 1, "read", "lock")
	dying.Do("join", "reader")
	p.Do("open", path, options(agentShape))
	stop := p.Busy("look", 2, 0)
	proctest.Until(t, "they read", func() bool { return p.Do("progress", "busy0").Int("") > 1000 })
	m := mustOpen(t, OpenTracked, path)
	require.NoError(t, m.View(t.Context(), long(1), func(value []byte) error { value[len(value)-1]++; return nil }))
	dying.Kill()
	require.Equal(t, 1, mustRepair(t, path, RepairOptions{}).Locks[0].Lost)
	stop()
	requireHealed(t, p)
}

func TestLiveAgentInAContainerAsAnotherUser(t *testing.T) {
	jar := jvm.Agent(t)
	if exec.Command("unshare", "--pid", "--fork", "--mount-proc", "true").Run() != nil {
		t.Skip("cannot make a PID namespace")
	}
	dir := t.TempDir()
	proctest.OpenToAll(t, dir)
	path, p := filepath.Join(dir, "map.cm3"), withAgent(t, jvm.Current, "")
	require.NoError(t, os.WriteFile(path, nil, 0o600))
	require.NoError(t, os.Chmod(path, 0o666))
	p.Do("open", path, options(agentShape))
	m := mustOpen(t, OpenTracked, path)
	hidden := jvm.StartCommand(t, jvm.Current, func(cmd *exec.Cmd) {
		// The capability only lets it read the class path, wherever that lies.
		cmd.Args = slices.Concat(strings.Fields("unshare --pid --fork --mount-proc --kill-child setpriv --reuid 1234 --regid 1234 --clear-groups "+
			"--inh-caps +dac_read_search --ambient-caps +dac_read_search --pdeathsig KILL"), cmd.Args)
		cmd.Path = proctest.Must(exec.LookPath("unshare"))
	}, "-javaagent:"+jar, "-Djna.tmpdir="+dir)
	tearEntry(hidden, path)
	require.Len(t, ledgersOf(path), 2, hidden.Stderr())
	claimEverything(t, m)
	require.Equal(t, LeftHeld, proctest.Must(Repair(t.Context(), path, RepairOptions{Observation: proctest.Patience / 200})).Locks[0].Left)
	hidden.Kill() // and with it its watcher
	requireHealed(t, p)
	require.NotContains(t, hidden.Stderr(), "seglock")
}

func TestLiveGoGrowsAMapBesideJVMsWithTheAgent(t *testing.T) {
	const shape, keys = "segments=4 entries=64 bloat=900", 6000
	p := withAgent(t, jvm.Current, "=repair=off")
	for range max(*kills, 3) {
		path := newPath(t)
		p.Do("open", path, options(shape))
		stop, m := p.Busy("look", keys, 0), mustOpen(t, OpenTracked, path)
		for key := range int64(keys) {
			require.NoError(t, m.Put(t.Context(), long(key), long(key)))
		}
		stop()
		require.Zero(t, p.Do("missing", keys).Int(""))
		p.Do("fill", keys, 500)
		requireSound(t, path)
	}
}

func TestLiveAgentSaysOnceWhatItCannotDo(t *testing.T) {
	p := withAgent(t, jvm.Current, "=repair=/no/such/program")
	for range 2 {
		p.Do("open", newPath(t), options(agentShape))
		proctest.Until(t, "it has complained", func() bool { return strings.Contains(p.Stderr(), "nobody will repair") })
	}

	// The name of its ledger would be too long.
	path := filepath.Join(t.TempDir(), strings.Repeat("m", 240))
	p.Do("open", path, options(agentShape))
	p.Do("put", 1, "works")
	require.Contains(t, p.Stderr(), "it is off for "+path)
	require.Equal(t, 1, strings.Count(p.Stderr(), "nobody will repair"))
	require.ErrorIs(t, mustOpen(t, Open, path).checkFileLock(), ErrFull, "it shows as any JVM does")
}

func TestLiveAgentLeavesAnUnknownReleaseAlone(t *testing.T) {
	const class = "net/openhft/chronicle/algo/locks/VanillaReadWriteUpdateWithWaitsLockingStrategy.class"
	jar, patched := jvm.Agent(t), t.TempDir()
	classPath := filepath.SplitList(proctest.Must(jvm.Build(t.Context(), jvm.Current)))
	archive := proctest.Must(zip.OpenReader(proctest.Must(filepath.Glob(classPath[1] + "chronicle-algorithms*"))[0]))
	defer archive.Close()
	require.NoError(t, os.MkdirAll(filepath.Join(patched, filepath.Dir(class)), 0o700))
	other := bytes.Replace(proctest.Must(fs.ReadFile(archive, class)), []byte("Expected read lock"), []byte("Expected READ lock"), 1)
	require.NoError(t, os.WriteFile(filepath.Join(patched, class), other, 0o600))

	path, p := newPath(t), jvm.Start(t, "-javaagent:"+jar, "-cp", strings.Join(append([]string{patched}, classPath...), ":"))
	p.Do("open", path, options(agentShape))
	p.Do("put", 1, "works")
	require.Equal(t, 1, strings.Count(p.Stderr(), "does not know this release"))
	require.Equal(t, []string{path}, proctest.Must(filepath.Glob(path+"*")))
	require.ErrorIs(t, mustOpen(t, Open, path).checkFileLock(), ErrFull, "it shows as any JVM does")
}
