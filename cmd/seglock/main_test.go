//go:build linux

package main

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

const (
	asCommand = "SEGLOCK_TEST_AS_COMMAND"
	// brief is enough to see that a word which nobody touches stays as it is.
	brief = "--observe=20ms"

	reader, update, write, waiter rwulock.State = 1, 1 << 30, 1 << 31, 1 << 32
)

// Every test runs the command as a process of its own, by starting this binary again.
func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
	}
	os.Exit(m.Run())
}

func command(args ...string) *exec.Cmd {
	cmd := proctest.Command("", args...)
	cmd.Env = append(cmd.Env, asCommand+"=1")
	return cmd
}

type result struct {
	code           int
	stdout, stderr string
}

func finish(t *testing.T, code int, cmd *exec.Cmd) result {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		require.ErrorAs(t, err, new(*exec.ExitError))
	}
	r := result{cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
	require.Equal(t, code, r.code, "%q\n%s%s", cmd.Args[1:], r.stdout, r.stderr)
	return r
}

// seglock runs the command and requires an exit code.
func seglock(t *testing.T, code int, args ...string) result {
	t.Helper()
	return finish(t, code, command(args...))
}

// unprivileged is seglock as a user whom permissions bind.
func unprivileged(t *testing.T, code int, args ...string) result {
	t.Helper()
	cmd := command(args...)
	if os.Getuid() == 0 {
		proctest.AsUser(t, cmd, 65534, 65534)
	}
	return finish(t, code, cmd)
}

// restrict sets the permissions of a file from fixture, and lets anyone read its folder.
func restrict(t *testing.T, path string, mode os.FileMode) {
	dir := filepath.Dir(path)
	require.NoError(t, os.Chmod(path, mode))
	require.NoError(t, os.Chmod(filepath.Dir(dir), 0o755))
	require.NoError(t, os.Chmod(dir, 0o555))
	t.Cleanup(func() { require.NoError(t, os.Chmod(dir, 0o755)) })
}

func parse[T any](t *testing.T, text string) (v T) {
	t.Helper()
	require.NoError(t, json.Unmarshal([]byte(text), &v), text)
	return v
}

// An inspection is the JSON of inspect, as a script reads it.
type inspection struct {
	Stuck      bool
	FileLocked bool `json:"file_locked"`
	Processes  []struct{ PID int }
	Locks      []inspectedLock
}

type inspectedLock struct {
	Name, Verdict, Next string
	Stuck               bool
	State               struct{ Word string }
	Waiters             []struct{ PID int }
}

func inspect(t *testing.T, code int, path string) inspection {
	t.Helper()
	return parse[inspection](t, seglock(t, code, "inspect", "--json", brief, path).stdout)
}

// follow runs the last command that a next step offers.
func follow(t *testing.T, code int, next string) result {
	t.Helper()
	parts := strings.Split(next, "`")
	require.GreaterOrEqual(t, len(parts), 3, next)
	self := command()
	cmd := exec.Command("sh", append([]string{"-c", `"$@"` + strings.TrimPrefix(parts[len(parts)-2], "seglock") + " " + brief, "sh"}, self.Args...)...)
	cmd.Env = self.Env
	return finish(t, code, cmd)
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	b, err := os.ReadFile(path)
	require.NoError(t, err)
	return b
}

// A recorded is a copy of a map that Java wrote, with what Java said of it.
type recorded struct {
	path                          string
	segments, global, first, last int64
	rows                          [][]string // segment, key and value in hex, key, value
}

func fixture(t *testing.T, name string) recorded {
	t.Helper()
	from := filepath.Join("..", "..", "fixtures", "maps", name)
	r := recorded{path: filepath.Join(proctest.LeasableDir(t), name+".cm3")}
	require.NoError(t, os.WriteFile(r.path, read(t, from+".cm3"), 0o644))
	lines := strings.Split(strings.TrimSuffix(string(read(t, from+".tsv")), "\n"), "\n")
	_, err := fmt.Sscanf(lines[0], "segments=%d global=%d first=%d last=%d", &r.segments, &r.global, &r.first, &r.last)
	require.NoError(t, err)
	for _, line := range lines[1:] {
		r.rows = append(r.rows, strings.Split(line, "\t"))
	}
	return r
}

func (r recorded) segment(i int64) int64 { return r.first + i*(r.last-r.first)/(r.segments-1) }

// leave sets a word as an untracked process that died would have left it.
func (r recorded) leave(t *testing.T, offset int64, s rwulock.State) {
	t.Helper()
	f, err := os.OpenFile(r.path, os.O_WRONLY, 0)
	require.NoError(t, err)
	defer f.Close()
	_, err = f.WriteAt(binary.LittleEndian.AppendUint64(nil, uint64(s)), offset)
	require.NoError(t, err)
}

// words returns a map's words that are not clear, with the global one at -1.
func words(t *testing.T, path string) map[int]rwulock.State {
	t.Helper()
	m, err := compat.OpenReadOnly(t.Context(), path)
	require.NoError(t, err)
	defer m.Close()
	all := map[int]rwulock.State{}
	if s := m.GlobalState(); s != 0 {
		all[-1] = s
	}
	for i := range m.Header().Segments {
		if s := proctest.Must(m.Segment(i)).State(); s != 0 {
			all[i] = s
		}
	}
	return all
}

func awaitWord(t *testing.T, path string, segment int, want rwulock.State) {
	t.Helper()
	proctest.Until(t, fmt.Sprintf("segment %d is %v", segment, want), func() bool { return words(t, path)[segment] == want })
}

func newTable(t *testing.T, groups ...locktable.Group) string {
	t.Helper()
	if groups == nil {
		groups = []locktable.Group{{Name: "accounts", Locks: 8}, {Name: "log", Order: locktable.Fair}}
	}
	path := filepath.Join(t.TempDir(), "app.locks")
	table, err := locktable.Create(t.Context(), path, locktable.Config{Groups: groups, Owners: 16})
	require.NoError(t, err)
	require.NoError(t, table.Close())
	return path
}

// start starts the command in a process group of its own.
func start(t *testing.T, args ...string) *proctest.Child {
	t.Helper()
	cmd := command(args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	return proctest.Run(t, cmd)
}

// hold returns a "run" whose command has started, and ends when it is told a line.
func hold(t *testing.T, path, mode string, locks ...string) *proctest.Child {
	t.Helper()
	c := start(t, append(append([]string{"run", "--mode", mode}, locks...), path, "--", "sh", "-c", "echo held; read line")...)
	c.Expect("held")
	return c
}

// crash kills a process from start together with its command.
func crash(t *testing.T, c *proctest.Child) {
	t.Helper()
	require.NoError(t, syscall.Kill(-c.Cmd.Process.Pid, syscall.SIGKILL))
	require.Error(t, c.Wait())
	living := regexp.MustCompile(fmt.Sprintf(`\) [^ZX] \d+ %d `, c.Cmd.Process.Pid)) // state, parent, group
	proctest.Until(t, "the command is dead too", func() bool {
		return !slices.ContainsFunc(proctest.Must(filepath.Glob("/proc/[0-9]*/stat")), func(path string) bool {
			stat, _ := os.ReadFile(path)
			return living.Match(stat)
		})
	})
}

func interrupt(t *testing.T, c *proctest.Child, s syscall.Signal, code int) {
	t.Helper()
	require.NoError(t, c.Cmd.Process.Signal(s))
	err := c.Wait()
	if code == exitSignal+int(syscall.SIGINT) {
		require.ErrorContains(t, err, "signal: interrupt")
	} else {
		require.Equal(t, code, c.Cmd.ProcessState.ExitCode(), err)
	}
}
