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

// parked is a crowd of waiting goroutines.
type parked struct {
	done      sync.WaitGroup
	cancel    context.CancelFunc
	cancelled atomic.Int64
}

func (w *worker) park(lock string) {
	ctx, cancel := context.WithCancel(context.Background())
	w.parked.cancel = cancel
	var started sync.WaitGroup
	for i := range w.Waiters {
		l, read := w.open(lock, int(i)), i%2 == 1
		if w.Locks > 0 {
			l = &w.Crowd[i/2%w.Locks].Lock
		}
		take := l.Write
		if read {
			take = l.Read
		}
		started.Add(1)
		w.parked.done.Go(func() {
			started.Done()
			if err := take(ctx, func() error { return nil }); errors.Is(err, context.Canceled) {
				w.parked.cancelled.Add(1)
			} else {
				must(err)
			}
		})
	}
	started.Wait()
}

// end waits for the goroutines, and returns how many of them were cancelled.
func (p *parked) end(cancel bool) int64 {
	defer p.cancel()
	if cancel {
		p.cancel()
	}
	p.done.Wait()
	return p.cancelled.Swap(0)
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
