package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

// The suites on files that Chronicle Map writes.

// A mapLoad is a job that some threads of one process do on a map.
type mapLoad struct {
	job, file string
	threads   int
}

var mapLoads = []mapLoad{{"get", "longs", 1}, {"get", "longs", 8}, {"get", "strings", 1}, {"put", "writes", 1}, {"put-remove", "writes", 1}}

func (l mapLoad) String() string {
	if l.job != "get" {
		return l.job
	}
	return fmt.Sprintf("get/%s/%d", l.file, l.threads)
}

// withMap has a JVM write the named map first. That JVM is never measured.
func withMap(name string, measure func(*rig) []float64) func(*rig) []float64 {
	return func(r *rig) []float64 {
		r.call(r.worker(workerID{langJava, "maps", 0}), "create "+name)
		return measure(r)
	}
}

func mapSuite() suite {
	s := suite{
		name: "map", metrics: []metric{opTime, allocated},
		about: "Map.Get against Java's getUsing, by 1 or 8 threads, on the same file of 65,536 entries, Long to Long or String to String. " +
			"Go leaves a string's bytes in a buffer; seglock-string also makes a string of them, as Java must. " +
			"put overwrites a Long, and put-remove inserts one and removes it. Neither language returns the old value.",
	}
	for _, l := range mapLoads {
		peers := []peer{ours, oursTracked, java}
		if l.file == "strings" {
			peers = append(peers, oursString)
		}
		for _, p := range peers {
			one := part{workerID{p.lang, l.file, l.threads}, l.job + " " + l.file + " " + p.lock}
			s.add(l.String(), p, withMap(l.file, alone(slices.Repeat([]part{one}, l.threads)...)))
		}
	}
	return s
}

var agentLoads = []mapLoad{{"get", "longs", 1}, {"get", "longs", 4}, {"put", "writes", 1}, {"put", "writes", 4}}

func (l mapLoad) byThreads() string { return fmt.Sprint(l.job, "/", l.threads) }

func agentSuite() suite {
	s := suite{name: "agent", metrics: []metric{opTime}, about: "Java's getUsing and put on the same maps, by 1 or 4 threads, without and with the agent."}
	for _, l := range agentLoads {
		for _, p := range []peer{java, javaAgent} {
			one := part{workerID{p.lang, p.name + " " + l.file, l.threads}, l.job + " " + l.file + " " + p.lock}
			s.add(l.byThreads(), p, withMap(l.file, alone(slices.Repeat([]part{one}, l.threads)...)))
		}
	}
	return s
}

var loadTime = metric{name: "time", unit: "ms", ratio: true}

func loadSuite() suite {
	s := suite{
		name: "load", metrics: []metric{loadTime},
		about: "A million entries go into a new map: by `seglock load` from a file, or by a warm JVM's putAll from a HashMap.",
	}
	for _, kind := range []string{"longs", "strings"} {
		s.add(kind, ours, func(r *rig) []float64 {
			format, input := `{"key":%d,"value":%[1]d}`, filepath.Join(r.dir, "dump")
			if kind == "strings" {
				format = `{"key":"key-%d","value":"value-%[1]d"}`
			}
			var dump []byte
			for i := range 1_000_000 {
				dump = fmt.Appendf(dump, format+"\n", i)
			}
			r.ok(errors.Join(os.WriteFile(input, dump, 0o600), buildCommand(r.ctx)))
			return r.intoNewMap(kind, func(path string) { r.ok(exec.CommandContext(r.ctx, commandPath, "load", path, input).Run()) })
		})
		s.add(kind, java, func(r *rig) []float64 {
			putAll := func(string) { r.call(r.worker(workerID{langJava, "put-all " + kind, 0}), "put-all "+kind) }
			r.intoNewMap(kind, putAll)
			return r.intoNewMap(kind, putAll)
		})
	}
	return s
}

func (r *rig) intoNewMap(kind string, fill func(path string)) []float64 {
	path := filepath.Join(r.dir, "million")
	defer os.Remove(path + ".seglock")
	defer os.Remove(path)
	r.call(r.worker(workerID{langJava, "maps", 0}), "empty "+kind)
	start := time.Now()
	fill(path)
	return []float64{time.Since(start).Seconds() * 1e3}
}

func openSuite() suite {
	s := suite{name: "open", about: "Opening and closing a map. The large one is sparse.", metrics: []metric{opTime, allocated}}
	for _, name := range []string{"small", "10GiB"} {
		s.add(name, ours, withMap(name, alone(part{workerID{langGo, "open", 0}, "open " + name})))
	}
	return s
}

var fileSize = metric{name: "length", unit: "KiB"}

func sizeSuite() suite {
	s := suite{
		name: "size", metrics: []metric{fileSize}, maxRepeats: 1,
		about: "A new table in which a name has been locked, and the side table of a map with 4,096 segments, each of which has been.",
	}
	s.add("by-name", ours, func(r *rig) []float64 {
		path := filepath.Join(r.dir, "new")
		if t, err := locktable.Create(r.ctx, path, locktable.Config{}); r.ok(err) {
			defer t.Close()
			r.ok(t.Do(r.ctx, rwulock.Write, []string{"name"}, func(locktable.Hold) error { return nil }))
		}
		return r.length(path)
	})
	s.add("4096-segments", ours, withMap("4096", func(r *rig) []float64 {
		path := filepath.Join(r.dir, "4096")
		if m, err := compat.OpenTracked(r.ctx, path); r.ok(err) {
			defer m.Close()
			for i := range 4096 {
				r.ok(m.Hold(r.ctx, rwulock.Write, []int{i}, func() error { return nil }))
			}
		}
		return r.length(path + ".seglock")
	}))
	return s
}

func (r *rig) length(path string) []float64 {
	info, err := os.Stat(path)
	if !r.ok(err) {
		return nil
	}
	return []float64{float64(info.Size()) / 1024}
}
