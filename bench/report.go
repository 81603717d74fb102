package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"time"
)

type report struct {
	Setup   setup    `json:"setup"`
	Figures figures  `json:"figures"`
	Targets []target `json:"targets"`
}

// A setup is what a reader needs in order to repeat the run.
type setup struct {
	Command string `json:"command"`
	Machine string `json:"machine"`
	Tools   string `json:"tools"`
	Method  string `json:"method"`
}

func describe(r *rig, took time.Duration) setup {
	model := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo") // the architecture will do
	if m := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); m != nil {
		model = string(m[1])
	}
	used := map[language]bool{}
	for id := range r.workers {
		used[id.lang] = true
	}
	tools := runtime.Version()
	if used[langJava] {
		tools += ", " + firstLine("java", "--version")
	}
	if used[langC] {
		tools += ", " + firstLine("getconf", "GNU_LIBC_VERSION") + ", " + firstLine("cc", "--version")
	}
	command := "go run -C bench ."
	for _, arg := range os.Args[1:] {
		if strings.ContainsAny(arg, `|*?$()[]\ `) {
			arg = "'" + arg + "'"
		}
		command += " " + arg
	}
	return setup{
		Command: command,
		Machine: fmt.Sprintf("%s, %d cores, %s", model, runtime.NumCPU(), firstLine("uname", "-sr")),
		Tools:   tools,
		Method: fmt.Sprintf("median ± half the range of up to %d rounds of %v; long section of %d steps; idle hold of %v; %v in all",
			r.repeats, r.duration, r.rounds, r.hold, took.Round(time.Second)),
	}
}

func firstLine(name string, args ...string) string {
	out, err := exec.Command(name, args...).Output()
	if err != nil {
		return "unknown " + name
	}
	line, _, _ := strings.Cut(string(out), "\n")
	return line
}

func (s setup) table() table {
	return table{title: "setup", rows: [][]string{
		{"command", s.Command}, {"machine", s.Machine}, {"tools", s.Tools}, {"method", s.Method},
	}}
}

func (rep report) targetTable() table {
	rows, met := [][]string{{"", "target", "measured", "bound"}}, 0
	for _, t := range rep.Targets {
		verdict := "MISSED"
		if t.Met {
			verdict = "met"
			met++
		}
		rows = append(rows, []string{verdict, t.Name, number(t.Measured), t.Relation + " " + number(t.Bound) + " " + t.Unit})
	}
	return table{title: fmt.Sprintf("targets: %d met of the %d that this run can judge", met, len(rep.Targets)), rows: rows}
}

func (rep report) save(dir string, plan []suite) error {
	data, err := json.MarshalIndent(rep, "", " ")
	if err != nil {
		return err
	}
	var md bytes.Buffer
	rep.Setup.table().markdown(&md)
	for _, s := range plan {
		for _, t := range s.tables(rep.Figures) {
			t.markdown(&md)
		}
	}
	rep.targetTable().markdown(&md)
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return errors.Join(
		os.WriteFile(filepath.Join(dir, "results.json"), append(data, '\n'), 0o644),
		os.WriteFile(filepath.Join(dir, "results.md"), md.Bytes(), 0o644),
		os.WriteFile(filepath.Join(dir, "results.svg"), rep.chart(), 0o644),
	)
}
