//go:build linux

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/doctor"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

const goingAhead = "did not finish"

func jobFile(t *testing.T) string { return filepath.Join(t.TempDir(), "job.lock") }

// job is the command line of a run that prints "ran".
func job(path string, options ...string) []string {
	return slices.Concat([]string{"run"}, options, []string{path, "--", "/bin/echo", "ran"})
}

func openTable(t *testing.T, path string, groups ...locktable.Group) *locktable.Table {
	table, err := locktable.Create(t.Context(), path, locktable.Config{Groups: groups})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, table.Close()) })
	return table
}

func TestJobMakesItsFileAndTakesOneWriteLock(t *testing.T) {
	for name, content := range map[string][]byte{"missing": nil, "empty": {}, "killed creator": []byte("SEGLOCK?\x02")} {
		path := jobFile(t)
		if content != nil {
			require.NoError(t, os.WriteFile(path, content, 0o644))
		}
		c := start(t, "run", path, "--", "sh", "-c", "echo held; read line")
		c.Expect("held")
		held := proctest.Must(openTable(t, path).Status())
		require.Len(t, held, 1, name)
		assert.Equal(t, doctor.DefaultName, held[0].Name)
		assert.Equal(t, []locktable.Party{{PID: c.Cmd.Process.Pid, Mode: rwulock.Write}}, held[0].Holders)

		refusal := seglock(t, 1, job(path, "-n")...)
		assert.Empty(t, refusal.stdout)
		assert.Contains(t, refusal.stderr, "time ran out")
		assert.Contains(t, refusal.stderr, fmt.Sprint("held by process ", c.Cmd.Process.Pid))
		seglock(t, exitTimeout, job(path, "--timeout=0")...)
		assert.Equal(t, result{0, "ran\n", ""}, seglock(t, 0, job(path, "-n", "--name", "any [name] at all[1]")...))
		assert.Contains(t, seglock(t, exitUsage, job(path, "--all")...).stderr, "only locks by name")
		assert.Contains(t, seglock(t, exitUsage, job(path, "--index=0")...).stderr, "only locks by name")
		assert.Contains(t, seglock(t, exitUsage, job(path, "--name", strings.Repeat("x", 257))...).stderr, "1 to 256 bytes")
	}
}

func TestJobWritesToNoOtherFile(t *testing.T) {
	for _, content := range []string{"\n", "4711\n", "#!/bin/sh\nexec seglock run $0 -- true\n", strings.Repeat("\x00", 8192), "SEGLOCKT"} {
		path := jobFile(t)
		require.NoError(t, os.WriteFile(path, []byte(content), 0o644))
		assert.Empty(t, seglock(t, exitBadFile, job(path)...).stdout)
		assert.Equal(t, content, string(read(t, path)))
		assert.Len(t, proctest.Must(os.ReadDir(filepath.Dir(path))), 1)
	}
	m := fixture(t, "long-long")
	assert.Contains(t, seglock(t, exitBadFile, job(m.path+".seglock")...).stderr, "kept for the side table")
	seglock(t, 0, job(m.path, "--all")...)
	require.NoError(t, os.Truncate(m.path, 0))
	seglock(t, exitBadFile, job(m.path, "--timeout=0")...)
	assert.Empty(t, read(t, m.path), "what is left of a map is no lock file")

	path := jobFile(t)
	for _, option := range []string{"--all", "--index=0", "--key=a"} {
		seglock(t, exitNoAccess, job(path, option)...)
	}
	assert.NoFileExists(t, path)
}

func TestOptionsMeanWhatTheyDoToFlock(t *testing.T) {
	if _, err := exec.LookPath("flock"); err != nil {
		t.Skip("flock(1) is not installed")
	}
	for _, holder := range []string{"", "-s", "-x"} {
		t.Run("beside "+holder, func(t *testing.T) {
			ours, theirs := jobFile(t), jobFile(t)
			if holder != "" {
				hold(t, ours, "update", holder) // the last option counts
				proctest.Run(t, exec.Command("flock", holder, theirs, "sh", "-c", "echo held; read line")).Expect("held")
			}
			for _, line := range []string{
				"-n", "-sn", "-xn", "-n -s -x", "-n -x -s", "-w 0", "-w .1", "-s -w 1e-1", "-n -w 600", "-w 600 -n",
				"-n -E 0", "-E 255 -w 0.01", "-E75 -sn", "--nonblock --shared", "--exclusive --wait=0 --conflict-exit-code=9",
				"-n -E 010", "-sen", "--nb -o", "--nonblocking --close -s",
			} {
				options := strings.Fields(line)
				flock := exec.Command("flock", append(options, theirs, "/bin/echo", "ran")...)
				want, _ := flock.Output()
				began := time.Now()
				assert.Equal(t, string(want), seglock(t, flock.ProcessState.ExitCode(), job(ours, options...)...).stdout, line)
				if line == "-w .1" && holder != "" {
					assert.GreaterOrEqual(t, time.Since(began), 100*time.Millisecond)
				}
			}
		})
	}
	seglock(t, exitTimeout, "run", "-n", "-E", "3", jobFile(t), "--", "sh", "-c", "exit 75")
}

func TestJobWaitsWithoutEnd(t *testing.T) {
	path := jobFile(t)
	first := hold(t, path, "write")
	waiting := []*proctest.Child{start(t, job(path, "-w", "forever")...), start(t, job(path, "--timeout=forever")...)}
	proctest.Until(t, "both wait", func() bool { return len(inspect(t, 0, path).Locks[0].Waiters) == 2 })
	first.Tell("")
	for _, c := range waiting {
		c.Expect("ran")
	}
	var f flockFlags
	require.NoError(t, f.wait.Set("forever"))
	assert.Greater(t, f.limit(duration{}), 50*365*24*time.Hour)
}

// crowd runs 50 jobs at once, and returns what they wrote to standard error.
func crowd(t *testing.T, args ...string) string {
	var all sync.WaitGroup
	outputs := make([]string, 50)
	for i := range outputs {
		all.Go(func() {
			out, err := command(append([]string{"run"}, args...)...).CombinedOutput()
			assert.NoError(t, err, "%s", out)
			outputs[i] = string(out)
		})
	}
	all.Wait()
	return strings.Join(outputs, "")
}

func TestRacingCreators(t *testing.T) {
	path, counter := jobFile(t), jobFile(t)
	increment := []string{"-w", "forever", path, "--", "sh", "-c", `read n <"$0"; echo $((n+1)) >"$0"`, counter}
	require.NoError(t, os.WriteFile(counter, []byte("0\n"), 0o644))
	assert.Empty(t, crowd(t, increment...))
	crash(t, hold(t, path, "write"))
	assert.Equal(t, 1, strings.Count(crowd(t, increment...), goingAhead))
	assert.Equal(t, "100\n", string(read(t, counter)))
	assert.Empty(t, crowd(t, "-sn", jobFile(t), "--", "true"), "readers refuse each other nothing")
}

func TestNextJobRunsAfterAKill(t *testing.T) {
	for _, mode := range []string{"-x", "-s"} {
		path := jobFile(t)
		c := hold(t, path, "write")
		killOnlySeglock(t, c)
		seglock(t, 1, job(path, mode, "-n")...)
		copied := jobFile(t)
		require.NoError(t, os.WriteFile(copied, read(t, path), 0o644))
		crash(t, c)
		for _, path := range []string{path, copied} {
			r := seglock(t, 0, job(path, mode, "-n")...)
			assert.Equal(t, "ran\n", r.stdout)
			assert.Regexp(t, `^seglock: .*"default" `+goingAhead+".*\n$", r.stderr)
			assert.Equal(t, result{0, "ran\n", ""}, seglock(t, 0, job(path, mode, "-n")...))
		}
	}
	path := jobFile(t)
	c := hold(t, path, "write")
	queued := start(t, job(path)...)
	proctest.Until(t, "it waits", func() bool { return len(inspect(t, 0, path).Locks[0].Waiters) == 1 })
	crash(t, c)
	queued.Expect("ran")

	path = newTable(t)
	crash(t, hold(t, path, "write", "--name=log"))
	seglock(t, 0, job(path, "--name=other")...)
	assert.Contains(t, seglock(t, exitBadFile, job(path, "-n", "--name=log")...).stderr, "needs a repair")
}

func TestNextJobRunsAfterAReboot(t *testing.T) {
	proctest.WithMounts(t, func() {
		path, boot := jobFile(t), jobFile(t)
		crash(t, hold(t, path, "write"))
		require.NoError(t, os.WriteFile(boot, []byte("123e4567-e89b-12d3-a456-426614174000\n"), 0o644))
		proctest.Mount(t, boot, "/proc/sys/kernel/random/boot_id", "", syscall.MS_BIND, "")
		assert.Contains(t, seglock(t, 0, job(path, "-n")...).stderr, goingAhead)
		assert.Empty(t, seglock(t, 0, job(path, "-n")...).stderr)
	})
}

func TestJobOfASecondUser(t *testing.T) {
	path := jobFile(t)
	c := hold(t, path, "write")
	restrict(t, path, 0o444)
	assert.Contains(t, unprivileged(t, exitNoAccess, job(path, "-n")...).stderr, "needs write permission")
	restrict(t, path, 0o666)
	assert.Contains(t, unprivileged(t, 1, job(path, "-n")...).stderr, fmt.Sprint("held by process ", c.Cmd.Process.Pid))
	crash(t, c)
	assert.Contains(t, unprivileged(t, 0, job(path, "-n")...).stderr, goingAhead)

	path = jobFile(t) // as an administrator prepares one, in a folder that the user cannot write
	require.NoError(t, os.WriteFile(path, nil, 0o666))
	restrict(t, path, 0o666)
	assert.Equal(t, result{0, "ran\n", ""}, unprivileged(t, 0, job(path)...))
}
