package compat

import (
	"context"
	"errors"
	"io/fs"
	"runtime"
	"sync/atomic"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

// A Map is an open Chronicle Map or Chronicle Set. It is safe for concurrent use.
//
// Its locks are not reentrant: a function or loop body that a Map calls under a
// lock must not take that segment's lock again, by any method. Every wait for a
// lock ends with its context or, if that has no deadline, after 60 s, with a
// [*timeout.Error] and the number of the segment.
//
// No content of the file can make a Map panic. Truncating the file under it can
// crash the process, as it can a JVM.
type Map struct {
	box
	header  Header
	data    chronicle.File
	file    *mapped.File
	gate    *wait.Gate // the file's, or detour
	tracker *tracker   // nil unless the map is tracked

	growthAllowed atomic.Bool
}

// A box gives this module's other packages the map's bytes.
type box = chronicle.Box

// Open opens a map for locking, reading and changing.
//
// It waits for a file that is being created or recovered until ctx ends. If ctx
// has no deadline it gives up after 60 s, or after 2 s if the file is still empty.
// The error then matches [ErrNotReady].
//
// Like a JVM, an open Map holds the shared file lock that keeps Chronicle's
// recovery out. Opening changes nothing, and reads no entry.
func Open(ctx context.Context, path string) (*Map, error) {
	m, err := open(ctx, path, mapped.Options{})
	if err != nil {
		return nil, err
	}
	global, err := m.GlobalLock()
	if err != nil {
		return nil, errors.Join(err, m.Close())
	}
	m.gate = (*wait.Sealed)(global).Inner().Gate
	return m, nil
}

// OpenReadOnly opens a map for inspection. It waits as [Open] does, but needs no
// write permission and takes no lock of any kind, not even on the file. States and
// counters can be read; whatever needs a lock fails with [offheap.ErrReadOnly].
//
// In an overlay's lower layer it shows a file that no writer will ever change, since the
// first one gets a copy. From then on [Map.Check] fails, and the map must be opened again.
func OpenReadOnly(ctx context.Context, path string) (*Map, error) {
	return open(ctx, path, mapped.Options{ReadOnly: true})
}

func open(ctx context.Context, path string, o mapped.Options) (*Map, error) {
	f, err := mapped.Open(path, o)
	if err != nil {
		return nil, err
	}
	l, err := chronicle.AwaitLayout(ctx, f, !o.ReadOnly)
	if err != nil {
		return nil, errors.Join(&fs.PathError{Op: "open", Path: path, Err: err}, f.Close())
	}
	m := &Map{header: headerOf(l), file: f, gate: detour}
	if err := m.data.Init(chronicle.OnDisk{File: f}, l); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	if !o.ReadOnly {
		if err := m.data.BackLocks(); err != nil {
			return nil, errors.Join(&fs.PathError{Op: "open", Path: path, Err: err}, f.Close())
		}
	}
	m.box = chronicle.NewBox(&m.data)
	f.Pin()
	return m, nil
}

func (m *Map) readOnly() bool { return m.gate == detour && m.tracker == nil }

// Close ends the waits for m's locks with [offheap.ErrClosed], and drops the file lock.
// Later acquires fail likewise. A lock that is held stays held and can still be
// released; the memory is unmapped once m and its segments are unreachable.
// Closing again does nothing.
func (m *Map) Close() error {
	if m.tracker != nil {
		return errors.Join(m.file.Close(), m.tracker.table.Close())
	}
	return m.file.Close()
}

// Check reports whether the path still names the file that m has open, at its
// full length. The errors are those of offheap's Check. For a tracked map it covers the
// side table too.
func (m *Map) Check() error {
	if err := m.file.Check(); err != nil || m.Table() == nil {
		return err
	}
	return m.Table().Check()
}

// Header describes the map.
func (m *Map) Header() Header { return m.header }

// GlobalLock returns the lock that a JVM write-locks while it adds a tier. Java
// waits only 2 s for it, so hold it briefly if at all. A hold through this handle
// is not tracked, even on a map from [OpenTracked].
func (m *Map) GlobalLock() (*rwulock.Handle, error) {
	return m.file.Handle(m.data.Mem, m.data.GlobalAt)
}

// GlobalOffset returns where in the file the global lock's word lies.
func (m *Map) GlobalOffset() int64 { return m.data.GlobalAt }

// GlobalState returns the state of the global lock, also on a read-only map.
func (m *Map) GlobalState() rwulock.State {
	return m.stateOf(GlobalSegment)
}

func (m *Map) stateOf(segment int) rwulock.State {
	defer runtime.KeepAlive(m)
	return rwulock.State(word.In(m.data.Mem, m.data.LockAt(segment)).Load())
}
