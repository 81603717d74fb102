package golang

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/seglock/seglock/bench/arena"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

// The values of Turn.
const (
	free = iota
	held
	wanted
	over
)

// hold keeps the lock from the moment that the follower wants it. It varies the
// time by a quarter each way, so as not to fall in step with the follower's sleeps.
func hold(ctx context.Context, a *arena.Arena, l rwulock.Locker) (n int64) {
	for ; n == 0 || a.Running(); n++ {
		must(l.WriteLock(ctx))
		a.Turn.Store(held)
		for a.Turn.Load() != wanted {
			arena.Yield()
		}
		now := arena.Now()
		for until := now + a.Hold*(75+(n*31+25)%51)/100; now < until; {
			now = arena.Now()
		}
		a.Released = now
		must(l.WriteUnlock())
		for a.Turn.Load() != free {
			arena.Yield()
		}
	}
	a.Turn.Store(over)
	return n
}

func follow(ctx context.Context, a *arena.Arena, s *arena.Slot, lock func(context.Context) error, unlock func() error) (n int64) {
	for ; ; n++ {
		for a.Turn.Load() == free {
			arena.Yield()
		}
		if !a.Turn.CompareAndSwap(held, wanted) {
			return n
		}
		must(lock(ctx))
		s.Record(arena.Now() - a.Released)
		must(unlock())
		a.Turn.Store(free)
	}
}

func probe(ctx context.Context, a *arena.Arena, s *arena.Slot, lock func(context.Context) error, unlock func() error) (n int64) {
	m := mix{a: a, rounds: a.Rounds}
	for ; n == 0 || a.Running(); n++ {
		time.Sleep(time.Millisecond)
		start := arena.Now()
		must(lock(ctx))
		s.Record(arena.Now() - start)
		m.verify(&a.Data)
		must(unlock())
	}
	return n
}

func (w *worker) block(lock string, slot int) func() int64 {
	take, release := w.rwmutex.Lock, w.rwmutex.Unlock
	if lock != "rwmutex" {
		l := w.open(lock, slot)
		take, release = func() { must(l.WriteLock(context.Background())) }, func() { must(l.WriteUnlock()) }
	}
	m := w.newMix(slot)
	return func() (n int64) {
		for ; w.Running(); n++ {
			take()
			next, digest := m.prepare(&w.Data)
			time.Sleep(time.Millisecond)
			m.publish(&w.Data, next, digest)
			release()
			time.Sleep(time.Millisecond)
		}
		return n
	}
}

// parked is a crowd of waiting goroutines.
type parked struct {
	done   sync.WaitGroup
	cancel context.CancelFunc
	failed atomic.Int64 // cancelled or refused
}

// wantedName is what a crowd waits for by name.
const wantedName = "wanted"

// passage returns the call by which a crowd's goroutine takes its lock and lets go.
func (w *worker) passage(lock string, i int) func(context.Context) error {
	mode := [2]rwulock.Mode{rwulock.Write, rwulock.Read}[i%2]
	if lock == "names" {
		return func(ctx context.Context) error {
			return w.table.Do(ctx, mode, []string{wantedName}, func(locktable.Hold) error { return nil })
		}
	}
	l := w.open(lock, i)
	if w.Locks > 0 {
		l = &w.Crowd[int64(i)/2%w.Locks].Lock
	}
	take := l.Write
	if mode == rwulock.Read {
		take = l.Read
	}
	return func(ctx context.Context) error { return take(ctx, func() error { return nil }) }
}

// park returns once the goroutines have started and, in a table, gone to sleep.
func (w *worker) park(lock string) {
	ctx, cancel := context.WithCancel(context.Background())
	w.parked.cancel = cancel
	var all int64 // the table's count of sleeps once they have
	if lock != "word" {
		all = w.sleeps() + w.Waiters
	}
	var started sync.WaitGroup
	for i := range int(w.Waiters) {
		pass := w.passage(lock, i)
		started.Add(1)
		w.parked.done.Go(func() {
			started.Done()
			if err := pass(ctx); errors.Is(err, context.Canceled) || errors.Is(err, locktable.ErrFull) {
				w.parked.failed.Add(1)
			} else {
				must(err)
			}
		})
	}
	started.Wait()
	for all > 0 && w.sleeps()+w.parked.failed.Load() < all {
		time.Sleep(time.Millisecond)
	}
}

func (w *worker) sleeps() (n int64) {
	for _, group := range w.openTable().Stats() {
		n += int64(group.Slept)
	}
	return n
}

// end waits for the goroutines, and returns how many of them failed.
func (p *parked) end(cancel bool) int64 {
	defer p.cancel()
	if cancel {
		p.cancel()
	}
	p.done.Wait()
	return p.failed.Swap(0)
}

// echo serves one connection on the loopback address that it returns.
func echo() string {
	listener := get(net.Listen("tcp", "127.0.0.1:0"))
	go func() {
		conn := get(listener.Accept())
		defer conn.Close()
		must(listener.Close())
		// Hidden behind an interface, the connection is read and written, not spliced.
		get(io.Copy(struct{ io.Writer }{conn}, struct{ io.Reader }{conn}))
	}()
	return listener.Addr().String()
}
