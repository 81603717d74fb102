package main

// The suites of many processes, and of many holds.

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"time"

	"github.com/gofrs/flock"

	"github.com/seglock/seglock/bench/arena"
	"github.com/seglock/seglock/doctor"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

var serveTime = metric{name: "time to serve all", unit: "ms", ratio: true}

func processesSuite() suite {
	s := suite{
		name: "processes", metrics: []metric{cpu, serveTime}, maxRepeats: 3,
		about: "So many `seglock run` or flock(1) wait for one lock, and then each runs true(1). The idle ones have a map open tracked.",
	}
	for _, n := range []int{250, 1000} {
		s.add(fmt.Sprint(n, "-waiting"), ours, func(r *rig) []float64 { return r.queueForTable(n) })
		s.add(fmt.Sprint(n, "-waiting"), fileLock, func(r *rig) []float64 { return r.queueForFile(n) })
	}
	s.add("250-idle", ours, withMap("small", func(r *rig) []float64 {
		var pids []int
		for i := range 250 {
			id := workerID{langGo, "tracking", i}
			defer r.dismiss(id)
			r.call(r.worker(id), "track small")
			pids = append(pids, r.worker(id).pid)
		}
		return []float64{r.cpuAtRest(pids), math.NaN()}
	}))
	return s
}

func (r *rig) queueForTable(n int) []float64 {
	path := filepath.Join(r.dir, "jobs")
	defer os.Remove(path)
	t, err := locktable.Create(r.ctx, path, locktable.Config{})
	if !r.ok(errors.Join(err, buildCommand(r.ctx))) {
		return nil
	}
	defer t.Close()
	h, err := t.Lock(r.ctx, rwulock.Write, "default")
	r.ok(err)
	return r.serve(n, h.Unlock, func() int {
		all, err := t.Status()
		if !r.ok(err) {
			return 0
		}
		return len(all[0].Waiters)
	}, commandPath, "run", "-w", "forever", path, "--", "true")
}

func (r *rig) queueForFile(n int) []float64 {
	held := flock.New(filepath.Join(r.dir, "jobs.lock"))
	r.ok(held.Lock())
	return r.serve(n, held.Unlock, func() int {
		all, err := os.ReadFile("/proc/locks")
		r.ok(err)
		return bytes.Count(all, []byte("-> FLOCK"))
	}, "flock", held.Path(), "true")
}

// serve has a command wait n times over, and then releases what they wait for.
func (r *rig) serve(n int, release func() error, waiting func() int, command ...string) []float64 {
	var all []*exec.Cmd
	var pids []int
	for range n {
		cmd := exec.CommandContext(r.ctx, command[0], command[1:]...)
		if cmd.Stderr, cmd.SysProcAttr = os.Stderr, arena.Tethered(); r.ok(cmd.Start()) {
			all, pids = append(all, cmd), append(pids, cmd.Process.Pid)
		}
	}
	for r.err() == nil && waiting() < n {
		r.sleep(100 * time.Millisecond)
	}
	used, start := r.cpuAtRest(pids), time.Now()
	r.ok(release())
	for _, cmd := range all {
		r.ok(cmd.Wait())
	}
	return []float64{used, time.Since(start).Seconds() * 1e3}
}

// cpuAtRest returns what processes use together, once their start is over.
func (r *rig) cpuAtRest(pids []int) float64 {
	r.sleep(r.hold / 2)
	return r.cpuDuring(func() { r.sleep(r.hold / 2) }, pids...)
}

// A chore is something whose cost should depend little on what else a table has.
type chore struct {
	name string
	do   func(ctx context.Context, t *locktable.Table, path string) error
}

var chores = []chore{
	{"failed try", func(_ context.Context, t *locktable.Table, _ string) error {
		if _, ok, err := t.TryLock(rwulock.Write, "busy"); ok || err != nil {
			return errors.Join(errNoExclusion, err)
		}
		return nil
	}},
	{"1 ms deadline", func(ctx context.Context, t *locktable.Table, _ string) error {
		ctx, cancel := context.WithTimeout(ctx, time.Millisecond)
		defer cancel()
		if _, err := t.Lock(ctx, rwulock.Write, "busy"); !errors.Is(err, context.DeadlineExceeded) {
			return errors.Join(errNoExclusion, err)
		}
		return nil
	}},
	{"open and close", func(ctx context.Context, _ *locktable.Table, path string) error {
		t, err := locktable.Open(ctx, path)
		if err != nil {
			return err
		}
		return t.Close()
	}},
	{"Recover", func(ctx context.Context, t *locktable.Table, _ string) error { return t.Recover(ctx) }},
	{"Status", func(_ context.Context, t *locktable.Table, _ string) error {
		_, err := t.Status()
		return err
	}},
	{"inspect", func(ctx context.Context, _ *locktable.Table, path string) error {
		f, err := doctor.Open(ctx, path)
		if err != nil {
			return err
		}
		defer f.Close()
		_, err = f.Inspect(ctx, time.Nanosecond)
		return err
	}},
}

func (c chore) metric() metric { return metric{name: c.name, unit: "µs of CPU"} }

func scaleSuite() suite {
	s := suite{
		name: "scale", maxRepeats: 3,
		about: "What a call costs beside other open tables, each of which counts as a process, or beside another's holds by name.",
	}
	for _, c := range chores {
		s.metrics = append(s.metrics, c.metric())
	}
	s.add("alone", ours, func(r *rig) []float64 { return r.doChores(0, 0) })
	for _, n := range []int{100, 1000} {
		s.add(fmt.Sprint(n, "-processes"), ours, func(r *rig) []float64 { return r.doChores(n, 0) })
	}
	for _, n := range []int{10_000, 100_000} {
		s.add(fmt.Sprint(n, "-holds"), ours, func(r *rig) []float64 { return r.doChores(0, n) })
	}
	return s
}

func (r *rig) doChores(processes, holds int) (costs []float64) {
	path := filepath.Join(r.dir, "scale")
	defer os.Remove(path)
	tables := make([]*locktable.Table, processes+3)
	for i := range tables {
		t, err := locktable.Create(r.ctx, path, locktable.Config{})
		if tables[i] = t; !r.ok(err) {
			return nil
		}
		defer t.Close()
	}
	names := []string{"first"}
	for i := range holds {
		names = append(names, strconv.Itoa(i))
	}
	for i, names := range [][]string{names, {"busy"}} {
		if h, err := tables[len(tables)-2+i].Lock(r.ctx, rwulock.Write, names...); r.ok(err) {
			defer func() { r.ok(h.Unlock()) }()
		}
	}
	for _, c := range chores {
		n := 0
		r.ok(c.do(r.ctx, tables[0], path))
		used := r.cpuTime(func() {
			for end := time.Now().Add(r.duration); time.Now().Before(end) && r.ok(c.do(r.ctx, tables[0], path)); {
				n++
			}
		}, os.Getpid())
		costs = append(costs, micros(int64(used))/float64(n))
	}
	return costs
}
