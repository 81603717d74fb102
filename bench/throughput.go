package main

// The suites in which workers run flat out.

import (
	"fmt"
	"math"

	"github.com/seglock/seglock/bench/arena"
)

var (
	opTime    = metric{name: "time an operation", unit: "ns", ratio: true}
	allocated = metric{name: "allocated by an operation", unit: "bytes"}
	fairness  = metric{name: "slowest process", unit: "% of an even share"}
	goShare   = metric{name: "Go's share", unit: "% of operations"}
	tailWait  = metric{name: "p99.9 wait", unit: "µs"}
	longest   = metric{name: "longest wait", unit: "µs", worst: true}
)

var modes = []string{"read", "update", "write"}

// alone measures parts that have the machine to themselves.
func alone(parts ...part) func(*rig) []float64 {
	return func(r *rig) []float64 {
		t := r.measure(arena.Params{Rounds: r.rounds}, r.duration, parts...)
		if parts[0].lang == langC {
			return []float64{t.nsPerOp(), math.NaN()}
		}
		return []float64{t.nsPerOp(), t.bytesPerOp()}
	}
}

func uncontendedSuite() suite {
	s := suite{
		name: "uncontended", metrics: []metric{opTime, allocated},
		about: "One thread locks and unlocks. by-name takes 1,024 names in turn, by-new-name none twice, and flock one open file.",
	}
	for _, mode := range modes {
		peers := []peer{ours, oursTry, oursHandle, oursSegment, barging, embedded, embeddedOwner, embeddedDo, byName, byNewName, floor, java}
		if mode != "update" {
			peers = append(peers, glibc, rwmutex, fileLock)
		}
		if mode == "write" {
			peers = append(peers, robust, floorStore)
		}
		for _, p := range peers {
			measure := alone(p.alone("uncontended", mode))
			if p == oursSegment {
				measure = withMap("small", measure)
			}
			s.add(mode, p, measure)
		}
	}
	return s
}

func sectionSuite() suite {
	s := suite{
		name: "section", about: "The long critical section in each language, with no lock.",
		metrics: []metric{opTime}, maxRepeats: 3,
	}
	for _, p := range []peer{ours, java, glibc} {
		s.add("200ns", p, alone(p.alone("uncontended", "section")))
	}
	return s
}

// A contention is a workload of processes that share one lock.
type contention struct {
	processes int
	mix       string
	long      bool
}

var mixes = []string{"writes", "reads90", "upgrade"}

func contentions(processes ...int) (all []contention) {
	for _, n := range processes {
		for _, long := range []bool{false, true} {
			for _, mix := range mixes {
				all = append(all, contention{n, mix, long})
			}
		}
	}
	return all
}

func (c contention) String() string {
	section := "empty"
	if c.long {
		section = "200ns"
	}
	return fmt.Sprintf("%dp/%s/%s", c.processes, section, c.mix)
}

func (c contention) params(r *rig) (p arena.Params) {
	if c.long {
		p.Rounds = r.rounds
	}
	switch c.mix {
	case "reads90":
		p.ReadPercent = 90
	case "upgrade":
		p.Upgrade = 1
	}
	return p
}

func (c contention) parts(p peer) (parts []part) {
	for i := range c.processes {
		parts = append(parts, p.part(i, "contend"))
	}
	return parts
}

func contendedSuite() suite {
	s := suite{
		name: "contended", metrics: []metric{opTime, fairness},
		about: "2 or 8 processes share a lock and a counter. " +
			"A lock with no update mode takes the write lock instead of upgrading.",
	}
	for _, c := range contentions(2, 8) {
		for _, p := range []peer{ours, java, glibc, barging, fair} {
			s.add(c.String(), p, func(r *rig) []float64 {
				t := r.measure(c.params(r), r.duration, c.parts(p)...)
				return []float64{t.nsPerOp(), t.slowestShare()}
			})
		}
	}
	return s
}

func mixedSuite() suite {
	s := suite{
		name: "mixed", about: "One Go process against one JVM thread: without pause, with the 200 ns section, and in the programs that have a process for each core.",
		metrics: []metric{goShare, opTime},
	}
	add := func(workload, job string, params func(*rig) arena.Params) {
		s.add(workload, ours, func(r *rig) []float64 {
			t := r.measure(params(r), r.duration, ours.part(0, job), java.part(0, job))
			return []float64{t.share(t.ops[0]), t.nsPerOp()}
		})
	}
	for _, mix := range mixes {
		add(mix, "contend", contention{2, mix, true}.params)
	}
	all := programs()
	for _, p := range all {
		if p.processes == all[0].processes && p.threads == 1 {
			add(p.shape(), "program", p.params)
		}
	}
	return s
}

func micros(ns int64) float64 { return float64(ns) / 1e3 }
