package main

import (
	"fmt"
	"math"
	"time"
)

// A target is a bound that the project has set itself, and how the run compares.
type target struct {
	Name     string  `json:"name"`
	Measured float64 `json:"measured"`
	Relation string  `json:"relation"`
	Bound    float64 `json:"bound"`
	Unit     string  `json:"unit"`
	Met      bool    `json:"met"`
}

// A judge passes over a target whose figures are not all in the run.
type judge struct {
	figures
	targets []target
}

func targets(fs figures) []target {
	j := judge{figures: fs}
	j.programs()
	j.uncontended()
	j.contended()
	j.waiting()
	j.table()
	j.queues()
	j.crowds()
	j.maps()
	return j.targets
}

func (j *judge) add(t target) {
	if !math.IsNaN(t.Measured) && !math.IsNaN(t.Bound) {
		j.targets = append(j.targets, t)
	}
}

func (j *judge) atMost(name string, measured, bound float64, unit string) {
	j.add(target{name, measured, "≤", bound, unit, measured <= bound})
}

func (j *judge) atLeast(name string, measured, bound float64, unit string) {
	j.add(target{name, measured, "≥", bound, unit, measured >= bound})
}

// limit bounds a figure from above.
func (j *judge) limit(suite, workload string, p peer, m metric, bound float64) {
	j.atMost(fmt.Sprintf("%s/%s: %s, %s", suite, workload, p.name, m.name), j.value(suite, workload, p, m), bound, m.unit)
}

// speed returns how many times faster p is than other.
func (j *judge) speed(suite, workload string, p, other peer) float64 {
	theirs, _ := j.find(key{suite, workload, other.name, opTime.name})
	its, _ := j.find(key{suite, workload, p.name, opTime.name})
	return theirs.ratio(its)
}

func (j *judge) uncontended() {
	const s = "uncontended"
	for _, mode := range modes {
		name := func(p peer, what string) string { return fmt.Sprintf("%s/%s: %s, %s", s, mode, p.name, what) }
		for _, p := range []peer{ours, oursTry} {
			j.atMost(name(p, "time over the floor's"), j.speed(s, mode, floor, p), 1.1, "x")
			if mode != "write" {
				j.atLeast(name(p, "speed over Java's"), j.speed(s, mode, p, java), 1.3, "x")
			}
		}
		glibcMode := mode
		if mode == "update" {
			glibcMode = "write"
		}
		for _, p := range []peer{oursHandle, oursSegment} {
			j.atLeast(name(p, "speed over glibc's"), j.value(s, glibcMode, glibc, opTime)/j.value(s, mode, p, opTime), 1, "x")
		}
	}
	for _, p := range []peer{ours, oursTry, oursHandle, oursSegment, barging, embedded, embeddedOwner, embeddedDo, byName} {
		var most float64
		for _, mode := range modes {
			most = max(most, j.value(s, mode, p, allocated))
		}
		j.atMost(fmt.Sprintf("%s: %s, %s", s, p.name, allocated.name), most, 0, allocated.unit)
	}
}

// better returns the faster of Java and glibc, and how many times faster ours is.
func (j *judge) better(suite, workload string) (peer, float64) {
	overJava, overGlibc := j.speed(suite, workload, ours, java), j.speed(suite, workload, ours, glibc)
	if overJava < overGlibc {
		return java, overJava
	}
	return glibc, min(overJava, overGlibc)
}

const overBetter = ": speed over the better of Java and glibc"

func (j *judge) programs() {
	const s = "programs"
	var speeds []float64
	for _, p := range programs() {
		w := p.String()
		better, speed := j.better(s, w)
		speeds = append(speeds, speed)
		j.atLeast(s+"/"+w+overBetter, speed, 0.9, "x")
		if !math.IsNaN(speed) {
			j.atMost(s+"/"+w+": p99.9 wait over that peer's", j.value(s, w, ours, tailWait)/j.value(s, w, better, tailWait), 4, "x")
		}
	}
	j.atLeast(s+overBetter+", in geometric mean", geomean(speeds), 1.1, "x")
}

func (j *judge) contended() {
	const s = "contended"
	for _, processes := range []int{2, 8} {
		var speeds []float64
		for _, c := range contentions(processes) {
			_, speed := j.better(s, c.String())
			speeds = append(speeds, speed)
			j.atLeast(s+"/"+c.String()+": "+fairness.name, j.value(s, c.String(), ours, fairness), 50, fairness.unit)
		}
		j.atLeast(fmt.Sprintf("%s/%dp%s, in geometric mean", s, processes, overBetter), geomean(speeds), 1.5, "x")
	}
	for _, c := range mixedSuite().cells {
		share := j.value("mixed", c.workload, ours, goShare)
		j.atLeast("mixed/"+c.workload+": the smaller share", min(share, 100-share), 25, goShare.unit)
	}
}

func (j *judge) waiting() {
	for _, c := range readersSuite().cells {
		// A starved reader waits until the writers stop.
		j.limit("readers", c.workload, peer{name: c.peer}, worstOfRun, 50)
	}
	for _, hold := range lagHolds {
		bound := min(max(150*time.Microsecond, hold/8), 5*time.Millisecond)
		for _, p := range []peer{ours, oursReader} {
			j.limit("lag", hold.String(), p, medianLag, micros(int64(bound)))
		}
	}
	j.limit("idle", "100-waiters", ours, cpu, 2)
	for _, locks := range crowdLocks {
		j.limit("crowd", locksName(locks), ours, threads, 49)
		j.limit("crowd", locksName(locks), ours, leftBehind, 0)
		// "Not held up": a tenth of the 10 ms for which Go leaves a busy process's network unpolled.
		j.limit("crowd", locksName(locks), ours, tailTrip, 1000)
	}
}

func (j *judge) table() {
	mutex := j.value("uncontended", "write", robust, opTime)
	for _, mode := range modes {
		for i, p := range []peer{barging, embeddedOwner, embedded, embeddedDo, byName} {
			bound := [...]float64{1.5, 1.5, 1.2, 2, 4}[i]
			j.atMost("uncontended/"+mode+": "+p.name+", time over the robust mutex's", j.value("uncontended", mode, p, opTime)/mutex, bound, "x")
		}
		j.atLeast("uncontended/"+mode+": by-name, speed over flock's", j.speed("uncontended", mode, byName, fileLock), 2, "x")
	}
	var speeds []float64
	for _, p := range programs() {
		speeds = append(speeds, min(j.speed("programs", p.String(), barging, glibc), j.speed("programs", p.String(), barging, java)))
	}
	j.atLeast("programs: table"+overBetter+", in geometric mean", geomean(speeds), 1, "x")
	for _, c := range sizeSuite().cells {
		j.limit("size", c.workload, ours, fileSize, 1023)
	}
	for _, c := range contentions(2, 8) {
		j.atLeast("contended/"+c.String()+": table, speed over glibc's", j.speed("contended", c.String(), barging, glibc), 1, "x")
	}
	j.atMost("wake/5ms: table, median lag over glibc's",
		j.value("wake", "5ms", barging, medianLag)/j.value("wake", "5ms", glibc, medianLag), 1.5, "x")
	j.limit("idle", "100-waiters", barging, cpu, 1)
}

func (j *judge) queues() {
	const s = "queue"
	for _, p := range queuePeers {
		each := func(waiters int) float64 { return j.value(s, queueName(p, waiters), ours, waiterCPU) }
		j.atMost(s+"/"+p.name+": CPU for each of 10,000 waiters over that for each of 1,000", each(10_000)/each(1000), 2, "x")
		j.limit(s, queueName(p, 20_000), ours, refused, 0)
		j.limit(s, queueName(p, 20_000), ours, slowdown, 1.15) // "not delayed", but for noise
	}
}

func (j *judge) crowds() {
	const s = "processes"
	j.limit(s, "250-waiting", ours, cpu, 15)
	j.limit(s, "1000-waiting", ours, cpu, 75)
	j.limit(s, "250-idle", ours, cpu, 15)
	for _, w := range []string{"250-waiting", "1000-waiting"} {
		j.atMost(s+"/"+w+": time to serve all, over flock's", j.value(s, w, ours, serveTime)/j.value(s, w, fileLock, serveTime), 3, "x")
	}
	for _, c := range chores[:2] {
		j.atMost("scale: "+c.name+", beside 100,000 holds over alone",
			j.value("scale", "100000-holds", ours, c.metric())/j.value("scale", "alone", ours, c.metric()), 2, "x")
	}
}

func (j *judge) maps() {
	const s = "map"
	for _, l := range mapLoads {
		w := l.String()
		j.limit(s, w, ours, allocated, 0)
		j.atLeast(s+"/"+w+": speed over Java's", j.speed(s, w, ours, java), 1.5, "x")
		if l.job != "put-remove" {
			j.limit(s, w, oursTracked, allocated, 0)
			j.atMost(s+"/"+w+": tracked, time over a plain one's", j.speed(s, w, ours, oursTracked), 1.5, "x")
			j.atLeast(s+"/"+w+": tracked, speed over Java's", j.speed(s, w, oursTracked, java), 1, "x")
		}
	}
	for _, l := range agentLoads {
		j.atMost("agent/"+l.byThreads()+": time with the agent over without", j.speed("agent", l.byThreads(), java, javaAgent), 1.2, "x")
	}
	for _, c := range loadSuite().cells {
		if c.peer == ours.name {
			j.atMost("load/"+c.workload+": time over putAll's", j.value("load", c.workload, ours, loadTime)/j.value("load", c.workload, java, loadTime), 1, "x")
		}
	}
	// "No more", with a tenth allowed for noise.
	j.atMost("open/10GiB: time over a small map's", j.value("open", "10GiB", ours, opTime)/j.value("open", "small", ours, opTime), 1.1, "x")
}
