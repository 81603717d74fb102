package wait

import (
	"errors"
	"runtime"
	"sync/atomic"
	"time"
)

// ErrClosed is exported by the packages whose files can be closed.
var ErrClosed = errors.New("file is closed")

// A Gate ends the waits on a file's locks when the file is closed. The zero Gate
// stays open for ever. It is a field of whatever owns the mapping, so that a
// pointer to it keeps the mapping from being collected.
type Gate struct {
	closed atomic.Bool
	done   chan struct{}
	_      [64]byte // keeps waits, which changes, off the line that every acquire reads
	waits  atomic.Int64
}

// Shut is a gate that was closed from the start, and guards no file.
var Shut = func() *Gate {
	g := new(Gate)
	g.Init()
	g.Close()
	return g
}()

// Init makes g closable.
func (g *Gate) Init() { g.done = make(chan struct{}) }

// Closed reports whether Close has been called.
func (g *Gate) Closed() bool { return g.closed.Load() }

// Done is closed by Close.
func (g *Gate) Done() <-chan struct{} { return g.done }

// Enter announces a wait. The waiter must then look at Closed, and must Leave.
func (g *Gate) Enter() {
	if g.done != nil {
		g.waits.Add(1)
	}
}

// Leave ends a wait.
func (g *Gate) Leave() {
	if g.done != nil {
		g.waits.Add(-1)
	}
}

// KeepAlive keeps the mapping in place up to this call.
func (g *Gate) KeepAlive() { runtime.KeepAlive(g) }

// Close returns once every wait has left, and reports whether it was the first.
func (g *Gate) Close() bool {
	first := !g.closed.Swap(true)
	if first {
		close(g.done)
	}
	for g.waits.Load() != 0 {
		time.Sleep(100 * time.Microsecond)
	}
	return first
}
