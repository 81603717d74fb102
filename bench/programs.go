package main

// The suite of workloads that are shaped like programs.

import (
	"fmt"
	"runtime"
	"time"

	"github.com/seglock/seglock/bench/arena"
)

// A program is a workload in which each thread picks a lock at random, reads or
// writes what it guards, and then works by itself for a random time.
type program struct {
	locks, readPercent int64
	section, work      time.Duration // work is a mean
	processes, threads int           // threads in each process
}

// programs sizes its workloads by the machine. The last three differ only in
// their number of processes, and so show how a lock scales.
func programs() []program {
	const ns, µs = time.Nanosecond, time.Microsecond
	cores := min(max(runtime.NumCPU(), 2), len(arena.Arena{}.Slots)/8)
	return []program{
		{1, 0, 100 * ns, 100 * ns, cores, 1},
		{1, 0, 1 * µs, 1 * µs, cores, 1},
		{1, 50, 200 * ns, 1 * µs, cores, 1},
		{1, 95, 200 * ns, 200 * ns, cores, 1},
		{1, 50, 10 * µs, 10 * µs, cores, 1},
		{4, 50, 100 * ns, 100 * ns, cores, 1},
		{4, 0, 10 * µs, 1 * µs, 1, cores},
		{1, 95, 1 * µs, 10 * µs, 4 * cores, 1},
		{1, 0, 200 * ns, 1 * µs, 2, 4 * cores},
		{64, 95, 200 * ns, 1 * µs, 2, 4 * cores},
		{4, 50, 1 * µs, 1 * µs, cores / 2, 1},
		{4, 50, 1 * µs, 1 * µs, cores, 1},
		{4, 50, 1 * µs, 1 * µs, 4 * cores, 1},
	}
}

func (p program) shape() string {
	return fmt.Sprintf("%dL/%dr/%g+%gus", p.locks, p.readPercent, micros(int64(p.section)), micros(int64(p.work)))
}

func (p program) String() string { return fmt.Sprintf("%s/%dx%d", p.shape(), p.processes, p.threads) }

func (p program) params(r *rig) arena.Params {
	params := arena.Params{Locks: p.locks, ReadPercent: p.readPercent, Rounds: r.steps(p.section), Work: r.steps(p.work), Timed: 1}
	if p.section < time.Microsecond { // two clock reads would be a good part of it
		params.Timed = 8
	}
	return params
}

func (p program) parts(on peer) (parts []part) {
	for i := range p.processes * p.threads {
		parts = append(parts, on.part(i%p.processes, "program"))
	}
	return parts
}

func programsSuite() suite {
	s := suite{
		name: "programs", metrics: []metric{opTime, tailWait},
		about: "A workload reads: locks / % of reads / section + mean work between operations, in µs / processes x threads in each.",
	}
	for _, p := range programs() {
		for _, on := range []peer{ours, java, glibc, barging, unlocked} {
			s.add(p.String(), on, func(r *rig) []float64 {
				t := r.measure(p.params(r), r.duration, p.parts(on)...)
				return []float64{t.nsPerOp(), micros(t.Quantile(0.999))}
			})
		}
	}
	return s
}
