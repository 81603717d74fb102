package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/seglock/seglock/bench/arena"
	"github.com/seglock/seglock/offheap"
)

// A rig is the shared file and the worker processes of a run. A worker is started
// when first needed, and between its turns it is blocked on its standard input.
//
// The first failure sticks: it kills the workers and turns every later step into
// nothing, so a measurement is written straight through and err is checked after it.
type rig struct {
	options
	*arena.Arena
	ctx     context.Context
	fail    context.CancelCauseFunc
	dir     string
	file    *offheap.File
	workers map[workerID]*worker
	warm    map[string]bool
	rounds  int64  // of arena.Work in 200 ns
	build   string // the program that Go workers run, if not this one
}

// A workerID names a process. Workloads that must not share one, lest the history
// of one shape the compiled code or the threads of the other, use different pools.
type workerID struct {
	lang  language
	pool  string
	index int
}

type worker struct {
	pid     int
	in      io.WriteCloser
	answers chan string // closed when the process has ended
}

func newRig(ctx context.Context, o options) (*rig, error) {
	// On tmpfs no write-back interrupts a round.
	dir, err := os.MkdirTemp("/dev/shm", "seglock-bench")
	if err != nil {
		if dir, err = os.MkdirTemp("", "seglock-bench"); err != nil {
			return nil, err
		}
	}
	r := &rig{options: o, dir: dir, workers: map[workerID]*worker{}, warm: map[string]bool{}, rounds: calibrate()}
	if r.file, err = offheap.Create(filepath.Join(dir, arena.Name), arena.Size); err == nil {
		r.Arena, err = arena.At(r.file.Bytes())
	}
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	r.ctx, r.fail = context.WithCancelCause(ctx)
	return r, nil
}

func (r *rig) close() {
	for id := range r.workers {
		r.dismiss(id)
	}
	r.fail(nil)
	r.file.Close()
	os.RemoveAll(r.dir)
}

// dismiss ends a worker.
func (r *rig) dismiss(id workerID) {
	if w := r.workers[id]; w != nil && w.in != nil {
		w.in.Close()
		for range w.answers { //nolint:revive // drained until the process ends
		}
	}
	delete(r.workers, id)
}

func (r *rig) err() error { return context.Cause(r.ctx) }

// ok records err, if any, and reports whether the run can go on.
func (r *rig) ok(err error) bool {
	if err != nil {
		r.fail(err)
	}
	return r.err() == nil
}

func (r *rig) sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-r.ctx.Done():
	}
}

func (r *rig) worker(id workerID) *worker {
	if id.lang == langGo && r.build != "" {
		id.pool += "-" + filepath.Base(r.build)
	}
	w := r.workers[id]
	if w != nil {
		return w
	}
	w = &worker{answers: make(chan string, len(r.Slots))}
	r.workers[id] = w
	cmd, err := id.lang.command(r.ctx, r.dir, r.build)
	if err == nil && strings.HasPrefix(id.pool, javaAgent.name) {
		err = addAgent(r.ctx, cmd)
	}
	if r.ok(err) && r.profile != "" && id.lang == langGo && r.ok(os.MkdirAll(r.profile, 0o755)) {
		cmd.Args = append(cmd.Args, filepath.Join(r.profile, fmt.Sprintf("%s%d.prof", id.pool, id.index)))
	}
	if r.err() == nil && r.ok(r.start(w, id.lang, cmd)) {
		r.call(w, "init")
	}
	return w
}

func (r *rig) start(w *worker, lang language, cmd *exec.Cmd) error {
	cmd.Stderr, cmd.SysProcAttr = os.Stderr, arena.Tethered()
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	w.pid, w.in = cmd.Process.Pid, in
	go func() {
		defer close(w.answers)
		for lines := bufio.NewScanner(out); lines.Scan(); {
			if answer, ok := strings.CutPrefix(lines.Text(), "ok"); ok {
				w.answers <- strings.TrimSpace(answer)
			} else {
				fmt.Fprintln(os.Stderr, lines.Text())
			}
		}
		if err := cmd.Wait(); err != nil {
			r.fail(fmt.Errorf("a %s worker failed: %w", lang, err))
		}
	}()
	return nil
}

func (r *rig) send(w *worker, slot int, job string) {
	if r.err() == nil {
		_, err := fmt.Fprintln(w.in, slot, job)
		r.ok(err)
	}
}

func (r *rig) receive(w *worker) string {
	// Longer than the 60 s after which the locks under test give up by themselves.
	const patience = 90 * time.Second
	select {
	case answer := <-w.answers:
		return answer
	case <-time.After(patience):
		r.fail(fmt.Errorf("worker %d gave no answer in %v", w.pid, patience))
	case <-r.ctx.Done():
	}
	return ""
}

// call has a worker carry out a command, and returns its answer.
func (r *rig) call(w *worker, command string) string {
	r.send(w, -1, command)
	return r.receive(w)
}
