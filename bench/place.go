package main

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strconv"

	"github.com/seglock/seglock/bench/arena"
)

// A kernel may leave two busy threads on one core for longer than a round, and
// then there is no contention to measure. So the harness deals the cores out.

// place pins each process that plays one part to a core, in turn. A process with
// several has its running threads moved in the same way, but not pinned, since
// goroutines change threads. The returned function unpins all.
func (r *rig) place(parts []part) (unpin func()) {
	var pinned []int
	next := 0
	for i, p := range parts {
		same := func(o part) bool { return o.workerID == p.workerID }
		if slices.ContainsFunc(parts[:i], same) {
			continue
		}
		all, running := threadsOf(r.worker(p.workerID).pid)
		if !slices.ContainsFunc(parts[i+1:], same) {
			for _, tid := range all {
				arena.Pin(tid, next)
			}
			pinned, next = append(pinned, r.worker(p.workerID).pid), next+1
			continue
		}
		for _, tid := range running {
			arena.Pin(tid, next)
			arena.Unpin(tid)
			next++
		}
	}
	return func() {
		for _, pid := range pinned {
			all, _ := threadsOf(pid)
			for _, tid := range all {
				arena.Unpin(tid)
			}
		}
	}
}

// threadsOf returns none for a process that has died, which the rig reports.
func threadsOf(pid int) (all, running []int) {
	tasks, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
	for _, task := range tasks {
		tid, _ := strconv.Atoi(task.Name())
		all = append(all, tid)
		if stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%d/stat", pid, tid)); bytes.Contains(stat, []byte(") R ")) {
			running = append(running, tid)
		}
	}
	return all, running
}
