// Package jvm builds, starts, talks to and kills the Java peer, which is real
// Chronicle Map in another process. fixtures/README.md lists its commands.
//
// Tests use [Start]; programs use [Launch].
package jvm

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// A Process is a running peer. Calls from several goroutines take turns; Kill
// may interrupt one.
type Process struct {
	cmd    *exec.Cmd
	stdin  io.Writer
	stdout *bufio.Reader
	stderr *os.File
	turn   sync.Mutex
	kill   sync.Once
}

// A Reply is the peer's answer to one command.
type Reply struct {
	Result string     // what follows "ok"
	Rows   [][]string // the fields of each row before it
}

// Int returns the number called name in a result of the form "a=1 b=2", or
// with an empty name the whole result. It panics if there is no such number.
func (r Reply) Int(name string) int64 {
	text := r.Result
	if name != "" {
		_, text, _ = strings.Cut(" "+text, " "+name+"=")
		text, _, _ = strings.Cut(text, " ")
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		panic(fmt.Sprintf("jvm: no number %q in the result %q", name, r.Result))
	}
	return n
}

// Launch builds the peer if need be and starts it on a release of Chronicle
// Map, with further options for the JVM. It is killed when ctx ends.
//
// The JVM is tuned for a quick start. For peak speed pass -XX:TieredStopAtLevel=4.
func Launch(ctx context.Context, version string, flags ...string) (*Process, error) {
	cmd, err := Command(ctx, version, flags...)
	if err != nil {
		return nil, err
	}
	return Run(cmd)
}

// Command is the first half of [Launch], for a caller that has to adjust the command. Its
// last argument is the main class. SEGLOCK_JAVA names a program in place of "java".
func Command(ctx context.Context, version string, flags ...string) (*exec.Cmd, error) {
	classPath, err := Build(ctx, version)
	if err != nil {
		return nil, err
	}
	fixtures, err := Fixtures()
	if err != nil {
		return nil, err
	}
	args := []string{
		"@" + filepath.Join(fixtures, "jvm.flags"), "-cp", classPath,
		"-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData",
	}
	return exec.CommandContext(ctx, cmp.Or(os.Getenv("SEGLOCK_JAVA"), "java"), slices.Concat(args, flags, []string{"seglock.peer.Peer"})...), nil
}

// Run is the second half.
func Run(cmd *exec.Cmd) (_ *Process, err error) {
	p := &Process{cmd: cmd}
	// A file, so that the end of the JVM does not wait for that of its children.
	if p.stderr, err = os.CreateTemp("", "seglock-jvm"); err != nil {
		return nil, err
	}
	p.cmd.Stderr = p.stderr
	_ = os.Remove(p.stderr.Name()) // where an open file cannot be, it stays
	if p.stdin, err = p.cmd.StdinPipe(); err != nil {
		return nil, err
	}
	stdout, err := p.cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	p.stdout = bufio.NewReader(stdout)
	if err := p.cmd.Start(); err != nil {
		return nil, fmt.Errorf("jvm: %w", err)
	}
	if _, err := p.Call("ping"); err != nil {
		p.Kill()
		return nil, err
	}
	return p, nil
}

// Call sends one command, each field formatted as by fmt.Sprint, and waits
// for the reply. A Java exception comes back as an error with its class and
// message.
func (p *Process) Call(fields ...any) (Reply, error) {
	words := make([]string, len(fields))
	for i, field := range fields {
		words[i] = fmt.Sprint(field)
	}
	p.turn.Lock()
	defer p.turn.Unlock()

	var reply Reply
	_, err := io.WriteString(p.stdin, strings.Join(words, "\t")+"\n")
	for err == nil {
		var line string
		line, err = p.stdout.ReadString('\n')
		switch kind, text, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " "); kind {
		case "+":
			reply.Rows = append(reply.Rows, strings.Split(text, "\t"))
		case "ok":
			reply.Result = text
			return reply, nil
		case "err":
			return reply, fmt.Errorf("jvm: %s: %s", words, text)
		}
	}
	p.Kill()
	return reply, fmt.Errorf("jvm: %s: the peer is gone (%v): %w\n%s", words, p.cmd.ProcessState, err, p.Stderr())
}

// Stderr returns what the process and its children have printed there so far.
func (p *Process) Stderr() string {
	text, _ := io.ReadAll(io.NewSectionReader(p.stderr, 0, math.MaxInt64))
	return string(text)
}

// Pid returns the id of the process.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Kill ends the process as kill -9 does, and returns when it is gone.
func (p *Process) Kill() {
	p.kill.Do(func() {
		_ = p.cmd.Process.Kill() // it may have ended already
		_ = p.cmd.Wait()         // reports the kill
	})
}
