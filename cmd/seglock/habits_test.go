//go:build linux

package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
)

// inShell returns a script to run in a new folder, in which "LOCK" stands for flock(1) or for
// seglock run, and "THEN" for what separates the file from the command.
func inShell(t *testing.T, ours bool, script string) *exec.Cmd {
	flock, err := exec.LookPath("flock")
	if err != nil {
		t.Skip("flock(1) is not installed")
	}
	self, words := command(), []string{"LOCK", flock, "THEN", ""}
	if ours {
		words = []string{"LOCK", strings.Join(self.Args, " ") + " run", "THEN", "--"}
	}
	cmd := exec.Command("bash", "-c", strings.NewReplacer(words...).Replace(script))
	cmd.Dir, cmd.Env = t.TempDir(), self.Env
	return cmd
}

func TestRunKeepsFlocksHabits(t *testing.T) {
	const tool = `mkdir bin; printf '#!/bin/sh\necho found' >bin/tool; chmod +x bin/tool; `
	for _, script := range []string{
		tool + `PATH=./bin:$PATH LOCK l THEN tool`,
		tool + `cd bin; PATH=:/bin LOCK l THEN tool`,
		`unset PATH; LOCK l THEN echo found`,
		`SHELL=/bin/sh LOCK l -c 'echo $0; exit 3'`,
		`env -u SHELL LOCK -s l --command 'echo $0 | cat'`,
		`LOCK --verbose l THEN echo ran | sed -E 's/^[a-z]+: //; s/[0-9]/0/g' | sort`,
		`LOCK -o l THEN ls /proc/self/fd`,
		`LOCK l THEN sh -c 'kill -INT $$'; echo $?`,
		`LOCK l THEN grep SigIgn /proc/self/status & wait`,
		`trap '' HUP; LOCK l THEN grep SigIgn /proc/self/status`,
	} {
		theirs := inShell(t, false, script)
		want, _ := theirs.Output()
		require.NotEmpty(t, want, script)
		assert.Equal(t, string(want), finish(t, theirs.ProcessState.ExitCode(), inShell(t, true, script)).stdout, script)
	}
}

func TestRunPointsToFlockForWhatATableCannotBe(t *testing.T) {
	script := filepath.Join(t.TempDir(), "job.sh")
	require.NoError(t, os.WriteFile(script, []byte("#!/bin/sh\n"), 0o700))
	for code, all := range map[int][][]string{
		exitUsage:   {{"-n", "9"}, {"-u", "9"}, {"-F", jobFile(t), "--", "true"}},
		exitBadFile: {{script, "--", "true"}},
		exitFailed:  {{t.TempDir(), "--", "true"}},
	} {
		for _, args := range all {
			assert.Contains(t, seglock(t, code, append([]string{"run"}, args...)...).stderr, "use flock(1)")
		}
	}
}

func TestCtrlCEndsALoopAndSparesABackgroundJob(t *testing.T) {
	for _, ours := range []bool{false, true} {
		for _, script := range []string{
			`for i in 1 2; do LOCK l THEN sh -c 'echo held; exec sleep 60'; echo went on; done`,
			`LOCK l THEN sh -c 'echo held; until [ -e go ]; do sleep 0.01; done; echo spared' & trap 'touch go' INT; wait; wait; exit 3`,
		} {
			terminal, shell := newTerminal(t), inShell(t, ours, script)
			terminal.start(t, shell)
			terminal.await(t, "held")
			proctest.Must(terminal.WriteString("\x03"))
			if strings.HasPrefix(script, "for") {
				require.EqualError(t, shell.Wait(), "signal: interrupt")
			} else {
				terminal.await(t, "spared")
				require.EqualError(t, shell.Wait(), "exit status 3")
			}
		}
	}
}

func TestDescendantsKeepTheLockAfterTheirScriptIsKilled(t *testing.T) {
	path := jobFile(t)
	// The worker has none of seglock's descriptors, and is in a session of its own.
	c := start(t, "run", "-o", "--descendants", path, "-c",
		`trap 'echo ended; exit 5' TERM; exec 3<&0; setsid sh -c 'echo working; read line; echo orphaned; read line' <&3 & wait`)
	c.Expect("working")
	require.NoError(t, c.Cmd.Process.Signal(syscall.SIGTERM))
	c.Expect("ended")
	require.Equal(t, "orphaned", c.Ask(""))
	require.Equal(t, result{}, seglock(t, 0, job(path, "-nq", "-E", "0")...), "it is skipped, and quietly")
	c.Tell("")
	require.ErrorContains(t, c.Wait(), "exit status 5")
	require.Equal(t, "ran\n", seglock(t, 0, job(path, "-n")...).stdout)
}

func TestDescendantsAreOnlyThoseOfTheCommand(t *testing.T) {
	require.Equal(t, "ran\n", finish(t, 0, inShell(t, true, `LOCK --descendants l THEN echo ran > >(cat); wait`)).stdout)
}

func TestEveryWaiterLearnsOfATruncation(t *testing.T) {
	path := jobFile(t)
	hold(t, path, "write")
	waiters := []*proctest.Child{start(t, job(path, "-w", "forever")...), start(t, job(path, "-w", "forever")...)}
	proctest.Until(t, "both wait", func() bool { return len(inspect(t, 0, path).Locks[0].Waiters) == 2 })
	require.NoError(t, os.Truncate(path, 0))
	for _, c := range waiters {
		require.ErrorContains(t, c.Wait(), "exit status 65")
	}
}
