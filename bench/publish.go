package main

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// headline is the README's table.
func headline(fs figures) table {
	rows := [][]string{{""}, {"all the programs, geometric mean, ns"}, {"uncontended read, ns"}, {"100 waiters, % of a core"}}
	for _, p := range []peer{ours, java, glibc, barging, unlocked} {
		var times []float64
		for _, w := range programs() {
			times = append(times, fs.value("programs", w.String(), p, opTime))
		}
		rows[0] = append(rows[0], p.name)
		for i, x := range []float64{geomean(times), fs.value("uncontended", "read", p, opTime), fs.value("idle", "100-waiters", p, cpu)} {
			if math.IsNaN(x) {
				rows[i+1] = append(rows[i+1], "-")
			} else {
				rows[i+1] = append(rows[i+1], number(x))
			}
		}
	}
	return table{title: "headline", rows: rows}
}

// publish puts the run's figures into the manual of the repository at root.
func (rep report) publish(root string, plan []suite) error {
	tables := []table{headline(rep.Figures)}
	for _, s := range plan {
		tables = append(tables, s.tables(rep.Figures)...)
	}
	for _, name := range []string{"README.md", "docs/performance.md", "bench/README.md"} {
		path := filepath.Join(root, name)
		page, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		fresh, stale := refresh(string(page), tables)
		if err := os.WriteFile(path, []byte(fresh), 0o644); err != nil {
			return err
		}
		fmt.Printf("%s: refreshed, but for %d figures that this run lacks\n", name, stale)
	}
	if plan[0].name != "programs" {
		return nil
	}
	return os.WriteFile(filepath.Join(root, "docs/performance.svg"), rep.chart(), 0o644)
}

// spread is left out of the manual, which says once how noisy the figures are.
var spread = regexp.MustCompile(` ±\d+%`)

// refresh fills in each Markdown table that follows a comment with a table's title.
// The page chooses rows and columns by their headings.
func refresh(page string, tables []table) (fresh string, stale int) {
	var from table
	var headings []string
	marked, lines := false, strings.Split(page, "\n")
	for n, line := range lines {
		cells := strings.Split(strings.Trim(line, "|"), "|")
		for i := range cells {
			cells[i] = strings.TrimSpace(cells[i])
		}
		switch title, isComment := strings.CutPrefix(line, "<!-- bench "); {
		case isComment:
			marked, headings, from = true, nil, table{}
			if i := slices.IndexFunc(tables, func(t table) bool { return t.title+" -->" == title }); i >= 0 {
				from = tables[i]
			}
		case !strings.HasPrefix(line, "|"):
			marked = marked && headings == nil
		case headings == nil:
			headings = cells
		case marked && cells[0] != "---":
			for i := 1; i < min(len(cells), len(headings)); i++ {
				if text := from.cell(cells[0], headings[i]); text != "-" {
					cells[i] = spread.ReplaceAllString(text, "")
				} else if cells[i] != "-" {
					stale++
				}
			}
			lines[n] = "| " + strings.Join(cells, " | ") + " |"
		}
	}
	return strings.Join(lines, "\n"), stale
}

// cell returns what stands under two headings, whichever is the row's, or "-".
func (t table) cell(a, b string) string {
	for _, row := range t.rows {
		if i := slices.Index(t.rows[0], b); i > 0 && row[0] == a {
			return row[i]
		}
		if i := slices.Index(t.rows[0], a); i > 0 && row[0] == b {
			return row[i]
		}
	}
	return "-"
}
