// Package golang is the Go worker: seglock, sync.RWMutex and the floor.
//
// Every worker, in whatever language, reads lines of the form "SLOT JOB [MAP] [LOCK]"
// and answers each with "ok" once it is done. On any failure it exits. A negative
// slot marks a command:
//
//	init          get ready
//	lock, unlock  take or release the write lock
//	park          start Waiters threads that each take the lock once
//	join          wait until they have
//	track         Go only: open a map tracked
//	create        Java only: write a map
//	cancel, echo  Go only: cancel the waiters; answer on a loopback port
//
// Anything else is a part in a round. The worker announces its arrival, waits for
// the phase Running, repeats the job until the phase ends, and accounts for it
// in the slot:
//
//	read, update, write  lock and unlock
//	section              the critical section, with no lock
//	contend              read or advance the counter under the lock
//	program              the same on a random shard, then work for a random time
//	block                sleep for a millisecond under the write lock, and for one without
//	probe                every millisecond, time the taking of the read (update, write) lock
//	hold, follow         hand the lock over, and time its passage
//	get, put, put-remove look up, overwrite, or insert and remove a map's keys
//	open                 open and close a map
package golang

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/seglock/seglock/bench/arena"
	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

type worker struct {
	*arena.Arena
	dir      string
	file     *offheap.File
	rwmutex  *sync.RWMutex
	table    *locktable.Table
	embedded *locktable.Table
	account  *account
	owners   map[int]*locktable.Owner
	maps     map[string]*compat.Map
	decoded  string // makes a looked-up string escape, as one in use would
	lastName int
	release  func() error
	parked   parked
	playing  atomic.Int32 // parts
}

// Serve works on the arena in dir until in ends. It plays each part in a
// goroutine of its own, so one worker can take several in a round.
func Serve(dir string, in io.Reader, out io.Writer) error {
	file, err := offheap.Open(filepath.Join(dir, arena.Name))
	if err != nil {
		return err
	}
	defer file.Close()
	a, err := arena.At(file.Bytes())
	if err != nil {
		return err
	}
	padded := new(struct {
		sync.RWMutex
		_ [104]byte
	})
	w := &worker{
		Arena: a, dir: dir, file: file, rwmutex: &padded.RWMutex,
		owners: map[int]*locktable.Owner{}, maps: map[string]*compat.Map{},
	}
	lines := bufio.NewScanner(in)
	for lines.Scan() {
		index, rest, _ := strings.Cut(lines.Text(), " ")
		job, lock, _ := strings.Cut(rest, " ")
		slot := get(strconv.Atoi(index))
		if slot < 0 {
			fmt.Fprintln(out, "ok", w.command(job, lock))
			continue
		}
		loop := w.loop(job, lock, slot)
		w.playing.Add(1)
		go func() {
			loop()
			w.playing.Add(-1)
			fmt.Fprintln(out, "ok")
		}()
	}
	return lines.Err()
}

func (w *worker) command(job, lock string) (answer string) {
	switch job {
	case "init":
	case "lock":
		if lock == "names" {
			w.release = get(w.openTable().Lock(context.Background(), rwulock.Write, wantedName)).Unlock
			break
		}
		l := w.open(lock, 0)
		must(l.WriteLock(context.Background()))
		w.release = l.WriteUnlock
	case "track":
		w.openMap(lock, true)
	case "unlock":
		must(w.release())
	case "park":
		w.park(lock)
	case "join", "cancel":
		return strconv.FormatInt(w.parked.end(job == "cancel"), 10)
	case "echo":
		return echo()
	default:
		panic("unknown command " + job)
	}
	return ""
}

// loop prepares a part, and returns the function that plays it.
func (w *worker) loop(job, lock string, slot int) func() {
	a, s, ctx := w.Arena, &w.Slots[slot], context.Background()
	var run func() int64
	switch job {
	case "read", "update", "write":
		return w.countingAllocations(s, w.pairs(job, lock))
	case "get", "put", "put-remove":
		if run = w.onMap(job, lock, slot); slot == 0 {
			return w.countingAllocations(s, run)
		}
	case "open":
		return w.countingAllocations(s, func() int64 { return reopen(a, filepath.Join(w.dir, lock)) })
	case "section":
		run = func() int64 { return section(a) }
	case "contend":
		run = w.contend(lock, slot)
	case "program":
		run = w.program(lock, slot)
	case "block":
		run = w.block(lock, slot)
	case "probe", "probe-updating", "probe-writing":
		take, release := inMode(w.open(lock, slot), job)
		run = func() int64 { return probe(ctx, a, s, take, release) }
	case "hold":
		l := w.open(lock, slot)
		run = func() int64 { return hold(ctx, a, l) }
	case "follow":
		l := w.open(lock, slot)
		run = func() int64 { return follow(ctx, a, s, l.WriteLock, l.WriteUnlock) }
	case "follow-reading":
		l := w.open(lock, slot)
		run = func() int64 { return follow(ctx, a, s, l.ReadLock, l.ReadUnlock) }
	default:
		panic("unknown job " + job)
	}
	return func() {
		w.gather()
		s.Ops = run()
	}
}

// inMode returns the calls for a probe's mode.
func inMode(l rwulock.Locker, job string) (func(context.Context) error, func() error) {
	switch job {
	case "probe-updating":
		return l.UpdateLock, l.UpdateUnlock
	case "probe-writing":
		return l.WriteLock, l.WriteUnlock
	}
	return l.ReadLock, l.ReadUnlock
}

// gather spins rather than yield to the kernel, whose scheduler would hold the
// yields against the thread during the round.
func (w *worker) gather() {
	w.Arrived.Add(1)
	for w.Phase.Load() == arena.Gathering {
		if w.playing.Load() > 1 {
			runtime.Gosched()
		}
	}
}

// countingAllocations counts those of the whole process, so it is for one part of a round.
func (w *worker) countingAllocations(s *arena.Slot, run func() int64) func() {
	return func() {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		w.gather()
		s.Ops = run()
		runtime.ReadMemStats(&after)
		s.Allocated = int64(after.TotalAlloc - before.TotalAlloc)
	}
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}

func get[T any](v T, err error) T {
	must(err)
	return v
}
