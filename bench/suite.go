package main

import (
	"fmt"
	"io"
	"math"
	"path/filepath"
	"regexp"
	"slices"
)

// A suite is a set of workloads that yield the same metrics.
type suite struct {
	name, about string
	metrics     []metric
	maxRepeats  int // 0 for no limit
	cells       []cell
}

// A metric is one thing that a suite measures.
type metric struct {
	name, unit string
	ratio      bool // each peer is also shown as a multiple of the first
	worst      bool // the repeats are summed up by their maximum, not their median
}

// A cell is one workload on one peer.
type cell struct {
	workload, peer string
	measure        func(*rig) []float64 // one value for each metric; NaN for none
}

func (s *suite) add(workload string, p peer, measure func(*rig) []float64) {
	s.cells = append(s.cells, cell{workload, p.name, measure})
}

// addBuilds follows each of seglock's cells with the same on other builds.
func (s *suite) addBuilds(paths []string) {
	var cells []cell
	for _, c := range s.cells {
		cells = append(cells, c)
		if c.peer != ours.name {
			continue
		}
		for _, path := range paths {
			cells = append(cells, cell{c.workload, filepath.Base(path), func(r *rig) []float64 {
				r.build = path
				defer func() { r.build = "" }()
				return c.measure(r)
			}})
		}
	}
	s.cells = cells
}

func selected(all []suite, run, peers *regexp.Regexp) []suite {
	for i := range all {
		all[i].cells = slices.DeleteFunc(all[i].cells, func(c cell) bool {
			return !run.MatchString(all[i].name+"/"+c.workload) || !peers.MatchString(c.peer)
		})
	}
	return slices.DeleteFunc(all, func(s suite) bool { return len(s.cells) == 0 })
}

func list(w io.Writer, plan []suite) {
	for _, s := range plan {
		for _, c := range s.cells {
			fmt.Fprintf(w, "%-40s %s\n", s.name+"/"+c.workload, c.peer)
		}
	}
}

// run measures every cell once before any twice, in alternating directions, so
// that a drift in the machine's speed falls on all peers alike.
func (s suite) run(r *rig, repeats int) (figures, error) {
	if s.maxRepeats > 0 {
		repeats = min(repeats, s.maxRepeats)
	}
	values := make([][][]float64, len(s.cells)) // by cell, repeat and metric
	for repeat := range repeats {
		for i := range s.cells {
			if repeat%2 == 1 {
				i = len(s.cells) - 1 - i
			}
			c := s.cells[i]
			values[i] = append(values[i], c.measure(r))
			if err := r.err(); err != nil {
				return nil, fmt.Errorf("%s/%s on %s: %w", s.name, c.workload, c.peer, err)
			}
		}
	}
	var all figures
	for m, metric := range s.metrics {
		for i, c := range s.cells {
			var samples []float64
			for _, v := range values[i] {
				if !math.IsNaN(v[m]) {
					samples = append(samples, v[m])
				}
			}
			if len(samples) > 0 {
				all = append(all, summarize(key{s.name, c.workload, c.peer, metric.name}, metric, samples))
			}
		}
	}
	return all, nil
}
