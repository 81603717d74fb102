package main

// The suite of long queues in a lock table.

import (
	"fmt"
	"strconv"
	"time"

	"github.com/seglock/seglock/bench/arena"
)

var (
	waiterCPU = metric{name: "CPU for each waiter", unit: "µs"}
	refused   = metric{name: "refused", unit: "waiters", worst: true}
	slowdown  = metric{name: "another lock's time", unit: "x"}
)

var queuePeers = []peer{byName, {"owner", langGo, barging.lock}}

func queueName(p peer, waiters int) string { return fmt.Sprintf("%s/%d", p.name, waiters) }

func queueSuite() suite {
	s := suite{
		name: "queue", metrics: []metric{waiterCPU, refused, slowdown},
		about: "Goroutines start and queue for one lock of a table, half to write and half to read, and are then served. " +
			"Meanwhile their process locks other names, whose time is given over that without a queue.",
	}
	for _, p := range queuePeers {
		for _, waiters := range []int{1000, 10_000, 20_000} {
			s.add(queueName(p, waiters), ours, func(r *rig) []float64 { return queue(r, p.lock, waiters) })
		}
	}
	return s
}

func queue(r *rig, lock string, waiters int) []float64 {
	id := workerID{langGo, "queue-" + lock, waiters}
	holder, w := r.worker(workerID{langGo, "common", 0}), r.worker(id)
	another := func() float64 {
		return r.measure(arena.Params{}, r.duration/2, part{id, "write " + byName.lock}).nsPerOp()
	}
	without := another()

	r.reset(arena.Params{Waiters: int64(waiters)})
	r.call(holder, "lock "+lock)
	used := r.cpuTime(func() { r.call(w, "park "+lock) }, w.pid)
	beside := another()
	var answer string
	used += r.cpuTime(func() {
		r.call(holder, "unlock "+lock)
		answer = r.call(w, "join")
	}, w.pid)
	failed, err := strconv.Atoi(answer)
	r.ok(err)
	return []float64{float64(used) / float64(time.Microsecond) / float64(waiters), float64(failed), beside / without}
}
