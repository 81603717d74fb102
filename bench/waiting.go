package main

// The suites about waiting: how soon it ends, and what it costs meanwhile.

import (
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/seglock/seglock/bench/arena"
)

var (
	medianWait = metric{name: "median wait", unit: "µs"}
	medianLag  = metric{name: "median lag", unit: "µs"}
	longestLag = metric{name: "longest lag", unit: "µs", worst: true}
	worstOfRun = metric{name: "longest wait, relative", unit: "% of the round", worst: true}
	cpu        = metric{name: "CPU", unit: "% of a core"}
	threads    = metric{name: "peak", unit: "OS threads", worst: true}
	quietTrip  = metric{name: "p99 loopback round trip before", unit: "µs"}
	medianTrip = metric{name: "median loopback round trip", unit: "µs"}
	tailTrip   = metric{name: "p99 loopback round trip", unit: "µs"}
	startTime  = metric{name: "time to start all", unit: "ms"}
	cancelTime = metric{name: "time to cancel all", unit: "ms"}
	leftBehind = metric{name: "not cancelled, or still registered", unit: "waiters", worst: true}
)

var (
	lagHolds   = []time.Duration{1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9}
	crowdLocks = []int64{1, 1000}
)

func locksName(n int64) string { return fmt.Sprintf("on-%d", n) }

func readersSuite() suite {
	s := suite{
		name: "readers", metrics: []metric{medianWait, longest, worstOfRun}, maxRepeats: 3,
		about: "Goroutines of one process write without pause, with sections of the given length. A reader comes every millisecond: " +
			"from another process, or for seglock-reader from the same one.",
	}
	for _, load := range []struct {
		writers int
		section time.Duration
	}{{4, 200}, {100, 200}, {4, 1e6}} {
		for _, p := range []peer{ours, oursReader, java} {
			reader := p.part(1, "probe")
			if p == oursReader {
				reader.index = 0
			}
			parts := append(slices.Repeat([]part{ours.part(0, "contend")}, load.writers), reader)
			s.add(fmt.Sprintf("%d-writers/%v", load.writers, load.section), p, func(r *rig) []float64 {
				t := r.measure(arena.Params{Rounds: r.steps(load.section)}, 2*r.duration, parts...)
				return []float64{micros(t.Quantile(0.5)), micros(t.Longest), 100 * float64(t.Longest) / float64(t.elapsed)}
			})
		}
	}
	return s
}

func relockSuite() suite {
	s := suite{
		name: "relock", metrics: []metric{medianWait, longest},
		about: "A JVM or a Go process writes without pause, with sections of the given length. " +
			"A reader, updater or writer of another process comes every millisecond. One that starves waits until the round ends.",
	}
	add := func(holder peer, section time.Duration, who, job string, peers ...peer) {
		for _, p := range peers {
			s.add(fmt.Sprintf("%s/%s/%v", who, holder.name, section), p, func(r *rig) []float64 {
				t := r.measure(arena.Params{Rounds: r.steps(section)}, r.duration, holder.part(0, "contend"), p.part(1, job))
				return []float64{micros(t.Quantile(0.5)), micros(t.Longest)}
			})
		}
	}
	for _, holder := range []peer{java, ours} {
		for _, section := range []time.Duration{200, 1e4, 1e6} {
			add(holder, section, "reader", "probe", ours, java)
		}
		add(holder, 1e4, "updater", "probe-updating", ours, java)
		add(holder, 1e6, "writer", "probe-writing", ours)
	}
	return s
}

func blockingSuite() suite {
	s := suite{
		name: "blocking", metrics: []metric{opTime}, maxRepeats: 3,
		about: "Goroutines of one process sleep for a millisecond under the write lock, as if for I/O, and for one without it.",
	}
	for _, p := range []peer{ours, rwmutex} {
		s.add("8-writers", p, func(r *rig) []float64 {
			return []float64{r.measure(arena.Params{}, r.duration, slices.Repeat([]part{p.part(0, "block")}, 8)...).nsPerOp()}
		})
	}
	return s
}

func handOver(hold time.Duration, holder, follower part) func(*rig) []float64 {
	return func(r *rig) []float64 {
		t := r.measure(arena.Params{Hold: int64(hold)}, r.duration, holder, follower)
		return []float64{micros(t.Quantile(0.5)), micros(t.Longest)}
	}
}

func lagSuite() suite {
	s := suite{
		name: "lag", metrics: []metric{medianLag, longestLag}, maxRepeats: 3,
		about: "From a JVM's release, which wakes nobody, to the acquire of a waiting writer (or reader), by the time held.",
	}
	for _, hold := range lagHolds {
		holder := java.part(0, "hold")
		s.add(hold.String(), ours, handOver(hold, holder, ours.part(0, "follow")))
		s.add(hold.String(), oursReader, handOver(hold, holder, ours.part(0, "follow-reading")))
		if hold < time.Second { // it spins, however long the hold
			s.add(hold.String(), java, handOver(hold, holder, java.part(1, "follow")))
		}
	}
	return s
}

func wakeSuite() suite {
	s := suite{
		name: "wake", metrics: []metric{medianLag, longestLag},
		about: "From a release to the acquire of a waiting writer, with the same kind of lock on both sides.",
	}
	for _, p := range []peer{barging, fair, glibc, ours} {
		s.add("5ms", p, handOver(5*time.Millisecond, p.part(0, "hold"), p.part(1, "follow")))
	}
	return s
}

// cpuTime returns what processes use while fn runs.
func (r *rig) cpuTime(fn func(), pids ...int) time.Duration {
	total := func() (sum time.Duration) {
		for _, pid := range pids {
			used, err := arena.CPUTime(pid)
			r.ok(err)
			sum += used
		}
		return sum
	}
	before := total()
	fn()
	return total() - before
}

// cpuDuring is cpuTime as a percentage of a core.
func (r *rig) cpuDuring(fn func(), pids ...int) float64 {
	start := time.Now()
	return 100 * float64(r.cpuTime(fn, pids...)) / float64(time.Since(start))
}

func idleSuite() suite {
	s := suite{
		name: "idle", metrics: []metric{cpu}, maxRepeats: 3,
		about: "50 writers and 50 readers in one process wait out another's long hold. Their start is counted too.",
	}
	for _, p := range []peer{ours, java, glibc, barging} {
		s.add("100-waiters", p, func(r *rig) []float64 {
			holder, waiter := r.worker(workerID{p.lang, "common", 0}), r.worker(workerID{p.lang, "idle", 0})
			r.reset(arena.Params{Waiters: 100})
			r.call(holder, "lock "+p.lock)
			used := r.cpuDuring(func() {
				r.call(waiter, "park "+p.lock)
				r.sleep(r.hold)
			}, waiter.pid)
			r.call(holder, "unlock "+p.lock)
			r.call(waiter, "join")
			return []float64{used}
		})
	}
	return s
}

func crowdSuite() suite {
	s := suite{
		name: "crowd", maxRepeats: 3,
		about:   "20,000 goroutines wait, half to write and half to read, on 1 or 1,000 locks, while their process answers on a loopback socket.",
		metrics: []metric{threads, cpu, quietTrip, medianTrip, tailTrip, startTime, cancelTime, leftBehind},
	}
	for _, locks := range crowdLocks {
		s.add(locksName(locks), ours, func(r *rig) []float64 { return crowd(r, locks) })
	}
	return s
}

func crowd(r *rig, locks int64) []float64 {
	const waiters = 20_000
	w := r.worker(workerID{langGo, "crowd", int(locks)})
	conn, err := net.Dial("tcp", r.call(w, "echo"))
	if !r.ok(err) {
		return nil
	}
	defer conn.Close()
	before := r.roundTrips(conn, r.duration)

	r.reset(arena.Params{Waiters: waiters, Locks: locks})
	for i := range locks {
		r.ok(r.Crowd[i].WriteLock(r.ctx))
	}
	start := time.Now()
	r.call(w, "park word")
	started := time.Since(start)
	var during *arena.Slot
	used := r.cpuDuring(func() { during = r.roundTrips(conn, 5*r.duration) }, w.pid)
	// Go keeps the threads that it has made, so this is the peak.
	tasks, _ := threadsOf(w.pid)

	start = time.Now()
	cancelled, err := strconv.Atoi(r.call(w, "cancel"))
	r.ok(err)
	took, left := time.Since(start), waiters-cancelled
	for i := range locks {
		left += r.Crowd[i].State().Waiters()
		r.ok(r.Crowd[i].WriteUnlock())
	}
	return []float64{
		float64(len(tasks)), used, micros(before.Quantile(0.99)), micros(during.Quantile(0.5)), micros(during.Quantile(0.99)),
		started.Seconds() * 1e3, took.Seconds() * 1e3, float64(left),
	}
}

// roundTrips times the echo of one byte every millisecond for d.
func (r *rig) roundTrips(conn net.Conn, d time.Duration) *arena.Slot {
	trips, b := new(arena.Slot), make([]byte, 1)
	for end := time.Now().Add(d); time.Now().Before(end); r.sleep(time.Millisecond) {
		start := time.Now()
		_, err := conn.Write(b)
		if err == nil {
			_, err = io.ReadFull(conn, b)
		}
		if !r.ok(err) {
			break
		}
		trips.Record(int64(time.Since(start)))
	}
	return trips
}
