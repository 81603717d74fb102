package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
)

// A table is a block of the report. Its first row is the heading.
type table struct {
	title, about string
	rows         [][]string
}

func (t table) text(w io.Writer) {
	if len(t.rows) < 2 {
		return
	}
	fmt.Fprintf(w, "== %s\n", t.title)
	tw := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	for _, row := range t.rows {
		fmt.Fprintln(tw, strings.Join(row, "\t"))
	}
	tw.Flush()
	fmt.Fprintln(w)
}

func (t table) markdown(w io.Writer) {
	if len(t.rows) < 2 {
		return
	}
	fmt.Fprintf(w, "### %s\n\n", t.title)
	if t.about != "" {
		fmt.Fprintf(w, "%s\n\n", t.about)
	}
	for i, row := range t.rows {
		fmt.Fprintf(w, "| %s |\n", strings.ReplaceAll(strings.ReplaceAll(strings.Join(row, "\t"), "|", `\|`), "\t", " | "))
		if i == 0 {
			fmt.Fprintln(w, "|"+strings.Repeat(" --- |", len(row)))
		}
	}
	fmt.Fprintln(w)
}

// axes returns the workloads and the peers of a suite, in its order.
func (s suite) axes() (workloads, peers []string) {
	for _, c := range s.cells {
		if !slices.Contains(workloads, c.workload) {
			workloads = append(workloads, c.workload)
		}
		if !slices.Contains(peers, c.peer) {
			peers = append(peers, c.peer)
		}
	}
	return workloads, peers
}

// tables gives each metric a table of workloads and peers, or a lone peer one table for all metrics.
func (s suite) tables(fs figures) (tables []table) {
	workloads, peers := s.axes()
	show := func(workload, peer string, m metric) string {
		f, ok := fs.find(key{s.name, workload, peer, m.name})
		if !ok {
			return "-"
		}
		text := number(f.Value)
		if !m.worst && len(f.Samples) > 1 && f.Value != 0 {
			text += fmt.Sprintf(" ±%.0f%%", 100*f.Spread)
		}
		if first, ok := fs.find(key{s.name, workload, peers[0], m.name}); ok && m.ratio && peer != peers[0] {
			text += " (" + number(f.ratio(first)) + "x)"
		}
		return text
	}
	var labels []string
	for _, m := range s.metrics {
		labels = append(labels, m.name+", "+m.unit)
	}
	if len(peers) == 1 {
		rows := grid(workloads, labels, func(w, m int) string { return show(workloads[w], peers[0], s.metrics[m]) })
		return []table{{s.name + ": " + peers[0], s.about, rows}}
	}
	for i, m := range s.metrics {
		rows := grid(workloads, peers, func(w, p int) string { return show(workloads[w], peers[p], m) })
		tables = append(tables, table{title: s.name + ": " + labels[i], rows: rows})
	}
	tables[0].about = s.about
	return tables
}

// grid lays out cells under their headings, turned over if it would be wider than long.
func grid(down, across []string, cell func(down, across int) string) [][]string {
	if len(across) > max(len(down), 5) {
		return grid(across, down, func(i, j int) string { return cell(j, i) })
	}
	rows := [][]string{append([]string{""}, across...)}
	for i, name := range down {
		row := []string{name}
		for j := range across {
			row = append(row, cell(i, j))
		}
		rows = append(rows, row)
	}
	return rows
}

// number shows about three significant digits, and never an exponent.
func number(x float64) string {
	decimals := 2
	switch {
	case x >= 100 || x == math.Trunc(x):
		decimals = 0
	case x >= 10:
		decimals = 1
	}
	return strconv.FormatFloat(x, 'f', decimals, 64)
}
