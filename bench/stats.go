package main

import (
	"math"
	"slices"
)

type key struct {
	Suite    string `json:"suite"`
	Workload string `json:"workload"`
	Peer     string `json:"peer"`
	Metric   string `json:"metric"`
}

// A figure is one metric of one cell, over all repeats.
type figure struct {
	key
	Unit    string    `json:"unit"`
	Value   float64   `json:"value"`  // the median, or the maximum of a worst case
	Spread  float64   `json:"spread"` // half the range, as a fraction of the median
	Samples []float64 `json:"samples"`
}

func summarize(k key, m metric, samples []float64) figure {
	f := figure{key: k, Unit: m.unit, Value: median(samples), Samples: samples}
	if f.Value != 0 {
		f.Spread = (slices.Max(samples) - slices.Min(samples)) / 2 / f.Value
	}
	if m.worst {
		f.Value = slices.Max(samples)
	}
	return f
}

type figures []figure

func (fs figures) find(k key) (figure, bool) {
	i := slices.IndexFunc(fs, func(f figure) bool { return f.key == k })
	if i < 0 {
		return figure{}, false
	}
	return fs[i], true
}

// value is NaN for what was not measured, and so is all that is computed from it.
func (fs figures) value(suite, workload string, p peer, m metric) float64 {
	if f, ok := fs.find(key{suite, workload, p.name, m.name}); ok {
		return f.Value
	}
	return math.NaN()
}

// ratio returns f over g as the median of the repeats' ratios. The rounds of one
// repeat are close in time, so a change in the machine's speed cancels out.
func (f figure) ratio(g figure) float64 {
	if len(f.Samples) == 0 || len(f.Samples) != len(g.Samples) {
		return math.NaN()
	}
	ratios := slices.Clone(f.Samples)
	for i := range ratios {
		ratios[i] /= g.Samples[i]
	}
	return median(ratios)
}

func median(xs []float64) float64 {
	sorted := slices.Sorted(slices.Values(xs))
	return (sorted[(len(xs)-1)/2] + sorted[len(xs)/2]) / 2
}

func geomean(xs []float64) float64 {
	var sum float64
	for _, x := range xs {
		sum += math.Log(x)
	}
	return math.Exp(sum / float64(len(xs)))
}
