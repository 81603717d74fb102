// Command bench runs the same workloads on seglock and on its peers, interleaved,
// and reports medians, spread, ratios and which targets are met. See README.md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"regexp"
	"runtime"
	"runtime/pprof"
	"syscall"
	"time"

	"github.com/seglock/seglock/bench/peers/golang"
)

// workerEnv holds the run's directory in a process that is to be a Go worker.
const workerEnv = "SEGLOCK_BENCH_WORKER"

type options struct {
	run, peers     *regexp.Regexp
	duration, hold time.Duration
	repeats        int
	list, publish  bool
	out, profile   string
	builds         []string
}

func main() {
	run := bench
	if os.Getenv(workerEnv) != "" {
		run = work
	}
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func work() error {
	if len(os.Args) > 1 {
		f, err := os.Create(os.Args[1])
		if err != nil {
			return err
		}
		defer f.Close()
		if err := pprof.StartCPUProfile(f); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	return golang.Serve(os.Getenv(workerEnv), os.Stdin, os.Stdout)
}

func parseOptions() (options, error) {
	o := options{run: regexp.MustCompile(""), peers: regexp.MustCompile("")}
	flag.TextVar(o.run, "run", o.run, "only the workloads whose suite/name matches this `regexp`")
	flag.TextVar(o.peers, "peers", o.peers, "only the peers whose whole name matches this `regexp`")
	flag.DurationVar(&o.duration, "duration", 200*time.Millisecond, "length of a round")
	flag.DurationVar(&o.hold, "hold", 5*time.Second, "how long the idle suite holds the lock")
	flag.IntVar(&o.repeats, "repeats", 5, "rounds of each workload on each peer; slow suites do fewer")
	flag.BoolVar(&o.list, "list", false, "list the selected workloads and peers, and run nothing")
	flag.BoolVar(&o.publish, "publish", false, "also put the figures into README.md and docs/performance.md")
	flag.StringVar(&o.out, "out", "target", "`directory` for results.json, results.md and results.svg")
	flag.StringVar(&o.profile, "profile", "", "write the CPU profile of each Go worker into this `directory`")
	flag.Func("build", "also run seglock's workloads on this other build of the `program`; may be repeated", func(path string) error {
		o.builds = append(o.builds, path)
		_, err := exec.LookPath(path)
		return err
	})
	flag.Parse()
	if o.peers.String() != "" {
		o.peers = regexp.MustCompile("^(?:" + o.peers.String() + ")$")
	}
	switch {
	case flag.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q: select workloads with -run", flag.Arg(0))
	case o.duration < time.Millisecond || o.hold < time.Millisecond || o.repeats < 1:
		return o, errors.New("-duration and -hold must be at least 1ms, and -repeats at least 1")
	case runtime.GOOS != "linux":
		return o, errors.New("the comparison needs Linux and glibc")
	}
	return o, nil
}

func bench() error {
	o, err := parseOptions()
	if err != nil {
		return err
	}
	plan := selected(suites(), o.run, o.peers)
	if len(plan) == 0 {
		return errors.New("nothing matches -run and -peers: see -list")
	}
	for i := range plan {
		plan[i].addBuilds(o.builds)
	}
	if o.list {
		list(os.Stdout, plan)
		return nil
	}
	signal.Ignore(syscall.SIGPIPE) // clean up even when piped into head
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	r, err := newRig(ctx, o)
	if err != nil {
		return err
	}
	defer r.close()

	var rep report
	start := time.Now()
	for _, s := range plan {
		figures, err := s.run(r, o.repeats)
		if err != nil {
			return err
		}
		rep.Figures = append(rep.Figures, figures...)
		for _, t := range s.tables(figures) {
			t.text(os.Stdout)
		}
	}
	rep.Setup, rep.Targets = describe(r, time.Since(start)), targets(rep.Figures)
	rep.targetTable().text(os.Stdout)
	rep.Setup.table().text(os.Stdout)
	if err := rep.save(o.out, plan); err != nil || !o.publish {
		return err
	}
	return rep.publish("..", plan)
}
