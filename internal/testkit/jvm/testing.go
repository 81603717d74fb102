package jvm

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
)

// A Peer is a [Process] that belongs to a test and ends with it.
type Peer struct {
	*Process
	t testing.TB
}

// Start starts a peer on the [Current] release, with further options for the
// JVM. It skips the test as [Require] does.
func Start(t testing.TB, flags ...string) *Peer {
	t.Helper()
	return StartVersion(t, Current, flags...)
}

// StartVersion is [Start] for any of the [Versions].
func StartVersion(t testing.TB, version string, flags ...string) *Peer {
	t.Helper()
	return StartCommand(t, version, func(*exec.Cmd) {}, flags...)
}

// StartCommand is [Start] for a command from [Command], which adjust may change first.
func StartCommand(t testing.TB, version string, adjust func(*exec.Cmd), flags ...string) *Peer {
	t.Helper()
	Require(t)
	cmd, err := Command(t.Context(), version, flags...)
	if err != nil {
		t.Fatal(err)
	}
	adjust(cmd)
	p, err := Run(cmd)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Kill)
	return &Peer{p, t}
}

var agentJar = sync.OnceValues(func() (string, error) { return BuildAgent(context.Background()) })

// Agent builds the agent, and returns the path of its jar. It skips the test as [Require] does.
func Agent(t testing.TB) string {
	t.Helper()
	Require(t)
	jar, err := agentJar()
	if err != nil {
		t.Fatal(err)
	}
	return jar
}

// For returns the same process, reporting its failures to a subtest.
func (p *Peer) For(t testing.TB) *Peer { return &Peer{p.Process, t} }

// Do is [Process.Call], but an error fails the test.
func (p *Peer) Do(fields ...any) Reply {
	p.t.Helper()
	reply, err := p.Call(fields...)
	if err != nil {
		p.t.Fatal(err)
	}
	return reply
}

// Require skips the test unless SEGLOCK_JVM=1. With it set nothing is skipped:
// a missing JDK or Maven is a failure.
func Require(t testing.TB) {
	t.Helper()
	if os.Getenv("SEGLOCK_JVM") != "1" {
		announceSkip()
		t.Skip(skipped)
	}
}

const skipped = "skipped the tests against a live JVM; SEGLOCK_JVM=1 runs them (needs JDK 17 and Maven)"

// announceSkip says once what was skipped. "go test ./..." discards the output
// of a package that passes, so the note goes to the go command's own standard
// error, or failing that to the terminal. A regular file is left alone, since
// the go command would write over the note.
var announceSkip = sync.OnceFunc(func() {
	if testing.Verbose() {
		return
	}
	dir, _ := os.Getwd() // only a label
	for _, path := range []string{fmt.Sprintf("/proc/%d/fd/2", os.Getppid()), "/dev/tty"} {
		if info, err := os.Stat(path); err != nil || info.Mode()&(fs.ModeNamedPipe|fs.ModeCharDevice) == 0 {
			continue
		}
		if out, err := os.OpenFile(path, os.O_WRONLY|syscall.O_NONBLOCK, 0); err == nil {
			fmt.Fprintf(out, "note\t%s: %s\n", filepath.Base(dir), skipped)
			out.Close()
			return
		}
	}
})

// Busy keeps four threads in a loop, each with a seed of its own after the fields, as a
// real application would. The result stops them, and fails the test if one has thrown.
func (p *Peer) Busy(loop ...any) (stop func()) {
	p.t.Helper()
	const threads = 4
	for i := range threads {
		p.Do(slices.Concat([]any{"start", fmt.Sprint("busy", i)}, loop, []any{i})...)
	}
	return func() {
		p.t.Helper()
		for i := range threads {
			p.Do("stop", fmt.Sprint("busy", i))
		}
	}
}
