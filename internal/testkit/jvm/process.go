// Package jvm builds, starts, talks to and kills the Java peer, which is real
// Chronicle Map in another process. fixtures/README.md lists its commands.
//
// Tests use [Start]; programs use [Launch].
package jvm

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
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
	stderr bytes.Buffer // read only once the process has been reaped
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
	p := &Process{cmd: exec.CommandContext(ctx, "java", append(append(args, flags...), "seglock.peer.Peer")...)}
	p.cmd.Stderr = &p.stderr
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
	return reply, fmt.Errorf("jvm: %s: the peer is gone (%v): %w\n%s", words, p.cmd.ProcessState, err, &p.stderr)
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
