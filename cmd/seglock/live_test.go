//go:build linux

package main

import (
	"bufio"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

func liveMap(t *testing.T, p *jvm.Peer, options ...any) string {
	path := filepath.Join(proctest.LeasableDir(t), "live.cm3")
	p.Do(append([]any{"open", path}, options...)...)
	return path
}

// spread returns n keys of different segments, and those.
func spread(p *jvm.Peer, n int) (keys, segments []int) {
	seen := map[int]bool{}
	for key := 0; len(keys) < n; key++ {
		if s := int(p.Do("segment", key).Int("")); !seen[s] {
			seen[s], keys, segments = true, append(keys, key), append(segments, s)
		}
	}
	return keys, segments
}

func awaitRounds(t *testing.T, p *jvm.Peer, thread string) {
	from := p.Do("progress", thread).Int("")
	proctest.Until(t, "the JVM makes progress", func() bool { return p.Do("progress", thread).Int("") > from+100 })
}

func TestLiveKilledJVM(t *testing.T) {
	victim, other := jvm.Borrow(t), jvm.Borrow(t)
	path := liveMap(t, victim, "segments=64")
	victim.Do("fill", 0, 100)
	other.Do("open", path)
	keys, at := spread(victim, 4)
	for i, mode := range []string{"read", "update", "write"} {
		victim.Do("start", mode, "lock", keys[i], mode, "lock")
		victim.Do("join", mode)
	}
	other.Do("lock", keys[3], "read", "lock")
	victim.Do("start", "queued", "lock", keys[3], "write", "lock")
	awaitWord(t, path, at[3], reader|waiter)
	victim.Kill()
	other.Do("lock", keys[3], "close")
	left := map[int]rwulock.State{at[0]: reader, at[1]: update, at[2]: write, at[3]: waiter}

	r := inspect(t, exitNo, path)
	listed, want := map[string]string{}, map[string]string{}
	for _, l := range r.Locks {
		listed[l.Name] = l.State.Word
		assert.True(t, l.Stuck, l.Name)
	}
	for segment, s := range left {
		want[fmt.Sprint("segment ", segment)] = fmt.Sprintf("%#x", uint64(s))
	}
	assert.Equal(t, want, listed)
	assert.True(t, r.FileLocked)
	assert.Contains(t, r.Processes, struct{ PID int }{other.Pid()})
	assert.Contains(t, seglock(t, exitTimeout, "get", "--timeout=20ms", path, strconv.Itoa(keys[3])).stderr, "waiters=1")

	assert.Contains(t, seglock(t, exitNo, "recover", brief, path).stdout, fmt.Sprintf("process %d (java) has it mapped", other.Pid()))
	assert.Equal(t, left, words(t, path))

	other.Do("close")
	assert.Contains(t, seglock(t, exitNo, "recover", brief, path).stdout, "seglock repair")
	assert.Equal(t, map[int]rwulock.State{at[1]: update, at[2]: write}, words(t, path))
	other.Do("open", path)
	other.Do("put", keys[0], 5)
	other.Do("put", keys[3], 6)
	assert.Equal(t, "6\n", seglock(t, 0, "get", path, strconv.Itoa(keys[3])).stdout)

	seglock(t, 0, "recover", "--force", "--key", strconv.Itoa(keys[1]), brief, path)
	other.Do("put", keys[1], 7)
	other.Do("recover", path)
	assert.Empty(t, inspect(t, 0, path).Locks)
}

func TestLiveForceSparesAQueuedJVM(t *testing.T) {
	victim, other := jvm.Borrow(t), jvm.Borrow(t)
	path := liveMap(t, victim, "segments=4")
	victim.Do("fill", 0, 10)
	other.Do("open", path)
	keys, at := spread(victim, 1)
	victim.Do("lock", keys[0], "read", "lock")
	victim.Kill()
	other.Do("start", "put", "put", keys[0], 7)
	awaitWord(t, path, at[0], reader|update|waiter)

	assert.Contains(t, inspect(t, exitNo, path).Locks[0].Next, "seglock repair --force")
	out := seglock(t, 0, "recover", "--force", fmt.Sprint("--index=", at[0]), brief, path).stdout
	assert.Contains(t, out, "cleared a read lock (")
	assert.Contains(t, out, "may be queued: the update lock, a waiter.")
	other.Do("join", "put")
	assert.Equal(t, "7\n", seglock(t, 0, "get", path, strconv.Itoa(keys[0])).stdout)
	assert.Empty(t, words(t, path))
}

func TestLiveJVMWithoutFileLock(t *testing.T) {
	p := jvm.Start(t, "-Dchronicle.map.disable.locking=true")
	path := liveMap(t, p, "segments=4")
	p.Do("lock", 1, "read", "lock")
	assert.False(t, inspect(t, exitNo, path).FileLocked)
	assert.Contains(t, seglock(t, exitNo, "recover", brief, path).stdout, "has it mapped")
	assert.Len(t, words(t, path), 1)
	p.Kill()
	seglock(t, 0, "recover", brief, path)
	assert.Empty(t, words(t, path))
}

func TestLive(t *testing.T) {
	shared := jvm.Borrow(t)

	t.Run("run excludes the JVM, and a survivor frees it after a kill", func(t *testing.T) {
		p := shared.For(t)
		path := liveMap(t, p, "segments=4")
		p.Do("fill", 0, 100)
		keys, at := spread(p, 4)
		key := func(i int) string { return fmt.Sprint("--key=", keys[i]) }
		hold(t, path, "read", key(3)) // a tracked survivor, without whom nothing is proven
		reading, writing := hold(t, path, "read", key(0)), hold(t, path, "write", key(1))
		assert.Equal(t, "false", p.Do("lock", keys[1], "read", "try").Result)
		p.Do("lock", keys[1], "close")
		p.Do("start", "put", "put", keys[0], 1)
		awaitWord(t, path, at[0], reader|update|waiter)
		assert.Len(t, inspect(t, 0, path).Locks, 3, "a JVM that waits for the living is not stuck")
		crash(t, writing)
		crash(t, reading)

		p.Do("join", "put")
		out := seglock(t, exitNo, "recover", brief, path).stdout
		assert.Contains(t, out, fmt.Sprintf("process %d died and may have left this", writing.Cmd.Process.Pid))
		follow(t, 0, out)
		p.Do("put", keys[1], 1)

		p.Do("lock", keys[2], "read", "lock")
		waiting := start(t, "run", "--mode=write", key(2), path, "--", "true")
		awaitWord(t, path, at[2], reader|waiter)
		// Killed in the middle of registering, its wait would be in doubt.
		proctest.Until(t, "it is in the queue", func() bool {
			return slices.ContainsFunc(inspect(t, exitNo, path).Locks, func(l inspectedLock) bool { return len(l.Waiters) == 1 })
		})
		crash(t, waiting)
		p.Do("lock", keys[2], "close")
		awaitWord(t, path, at[2], 0)
		p.Do("put", keys[2], 1)
	})

	t.Run("a busy map is healthy, and its snapshot consistent", func(t *testing.T) {
		p := shared.For(t)
		const n = 200
		path := liveMap(t, p, "segments=8")
		p.Do("fill", 0, n)
		p.Do("start", "load", "transfer", n, 0, 1)
		awaitRounds(t, p, "load")
		seglock(t, 0, "inspect", "--observe=30s", path)
		seglock(t, 0, "recover", "--observe=30s", path)
		seglock(t, 0, "snapshot", path, path+".copy")
		awaitRounds(t, p, "load")
		p.Do("stop", "load")

		assert.Empty(t, words(t, path+".copy"))
		p.Do("open", path+".copy")
		assert.EqualValues(t, n, p.Do("verify").Int(""))
		sum := 0
		for _, row := range p.Do("dump").Rows {
			sum += proctest.Must(strconv.Atoi(row[4]))
		}
		assert.Equal(t, n*(n-1)/2, sum)
	})

	t.Run("strings are decoded and escaped", func(t *testing.T) {
		p := shared.For(t)
		path := liveMap(t, p, "key=string", "value=string")
		const key, value = "clé 😀", "\x1b[31m\u009b\\n"
		p.Do("put", key, value)
		assert.Equal(t, `\x1b[31m\u009b\\n`+"\n", seglock(t, 0, "get", path, key).stdout)
		assert.Equal(t, map[string]string{"key": key, "value": value}, parse[map[string]string](t, seglock(t, 0, "dump", "--json", path).stdout))
	})

	t.Run("dump holds no lock while its reader is slow", func(t *testing.T) {
		p := shared.For(t)
		const n = 30_000
		path := liveMap(t, p, "segments=2", fmt.Sprint("entries=", n))
		p.Do("fill", 0, n)
		stalled := func() (*os.File, *os.Process, func() int) {
			out, in, err := os.Pipe()
			require.NoError(t, err)
			defer in.Close()
			cmd := command("dump", "--json", path)
			cmd.Stdout = in
			require.NoError(t, cmd.Start())
			t.Cleanup(func() { out.Close() })
			capacity := proctest.Must(unix.FcntlInt(in.Fd(), unix.F_SETPIPE_SZ, 4096))
			proctest.Until(t, "the pipe is full", func() bool { return proctest.Must(unix.IoctlGetInt(int(out.Fd()), unix.TIOCINQ)) >= capacity })
			assert.Empty(t, words(t, path))
			return out, cmd.Process, func() int { _ = cmd.Wait(); return cmd.ProcessState.ExitCode() }
		}
		out, _, wait := stalled()
		p.Do("put", 0, 1)
		seen := 0
		for in := bufio.NewScanner(out); in.Scan(); {
			seen++
		}
		assert.Equal(t, [2]int{0, n}, [2]int{wait(), seen})

		_, process, wait := stalled()
		require.NoError(t, process.Signal(syscall.SIGTERM))
		assert.Equal(t, 143, wait())

		out, _, wait = stalled()
		out.Close()
		assert.Equal(t, 141, wait())
	})
}
