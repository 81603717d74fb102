package compat

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// SegmentGroup is the one group of a tracked map's side table. Its lock i is
// segment i.
const SegmentGroup = "segments"

// OpenTracked is [Open] with crash tracking. Every segment lock that the Map takes,
// by any method, is noted in a side table, at [locktable.SidePath], which is created
// if need be. Nothing of that is written to the map's own file.
//
// If the process dies while another has the map open in this way, that one undoes the
// read locks and waits that it provably had, while JVMs run on.
// Its update and write locks, and whatever is in doubt, are reported by
// [locktable.Table.Status] and left as they are. Nothing is known of a dead JVM's
// holds, nor of those taken through [Open].
//
// A tracked Map is used like any other, but can release only its own holds. Each
// of them takes one of the table's owners while it lasts, as does each call of
// [Map.Hold] or [Map.Snapshot] for all its segments. When none is free, acquires
// wait for one and tries fail with [locktable.ErrFull]. Waiters take at most a
// quarter of the owners, and only a few for any one segment. Further ones wait
// outside the table, under the same limit, and its Status does not list them.
//
// It fails with [ErrSideTable] where only the table is at fault.
func OpenTracked(ctx context.Context, path string) (*Map, error) {
	m, err := open(ctx, path, mapped.Options{})
	if err != nil {
		return nil, err
	}
	table, err := locktable.Beside(ctx, path, locktable.Config{Groups: []locktable.Group{
		{Name: SegmentGroup, Locks: m.header.Segments, Offset: m.data.SegmentsAt, Stride: m.data.SegmentStride},
	}})
	if at := new(fs.PathError); errors.As(err, &at) && ctx.Err() == nil {
		if side, _ := locktable.SidePath(path); at.Path == side {
			err = fmt.Errorf("%w: %w", ErrSideTable, err)
		}
	}
	if err != nil {
		return nil, errors.Join(err, m.Close())
	}
	m.tracker = &tracker{
		table: table,
		lobby: newLobby(table.Config().Owners),
		// Few, because other processes need owners too.
		idle:    make(chan *locktable.Owner, min(runtime.GOMAXPROCS(0), 16)),
		holders: map[holding][]holder{},
	}
	if err := m.Check(); err != nil { // or the table has mapped another file
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

// Table returns the side table of a map from [OpenTracked], and otherwise nil. It
// is closed with the map.
func (m *Map) Table() *locktable.Table {
	if m.tracker == nil {
		return nil
	}
	return m.tracker.table
}

// A tracker makes a table, whose holds belong to owners, behave as a bare word,
// whose holds belong to nobody. An acquire borrows an idle owner and files it under
// what it then holds. Whoever goes on with such a hold takes any owner filed there,
// and so is its only user for the length of the call.
type tracker struct {
	table  *locktable.Table
	lobby  *lobby
	idle   chan *locktable.Owner
	closed atomic.Bool

	mu      sync.Mutex
	holders map[holding][]holder
}

type holding struct {
	segment int
	mode    rwulock.Mode
}

type holder struct {
	owner *locktable.Owner
	lock  *locktable.Lock
}

// step applies an op without waiting.
func (t *tracker) step(segment int, op *word.Op) (ok bool, err error) {
	h, err := t.take(segment, op)
	if err != nil {
		return false, err
	}
	defer t.file(segment, h)
	switch l := h.lock; op {
	case &word.ReadLock:
		return l.TryReadLock()
	case &word.UpdateLock:
		return l.TryUpdateLock()
	case &word.WriteLock:
		return l.TryWriteLock()
	case &word.Upgrade:
		return l.TryUpgrade()
	case &word.ReadToUpdate:
		return l.TryUpgradeReadToUpdate()
	case &word.ReadToWrite:
		return l.TryUpgradeReadToWrite()
	case &word.ReadUnlock:
		err = l.ReadUnlock()
	case &word.UpdateUnlock:
		err = l.UpdateUnlock()
	case &word.WriteUnlock:
		err = l.WriteUnlock()
	case &word.WriteToUpdate:
		err = l.DowngradeWriteToUpdate()
	case &word.WriteToRead:
		err = l.DowngradeWriteToRead()
	default:
		err = l.DowngradeUpdateToRead()
	}
	return err == nil, err
}

// acquireTracked applies an op that may have to wait.
func (m *Map) acquireTracked(ctx context.Context, segment int, op *word.Op, limit timeout.Limit) error {
	t := m.tracker
	if op == &word.Upgrade { // which has its owner already
		h, err := t.take(segment, op)
		if err != nil {
			return err
		}
		defer t.file(segment, h)
		h.owner.SetLimit(limit)
		return h.lock.Upgrade(ctx)
	}
	if ok, err := t.step(segment, op); settled(ok, err) {
		return err
	}
	mode := modeOf(op.Grant)
	return m.await(ctx, &request{
		holding: holding{segment, mode}, wanted: op.Name, limit: limit,
		try: func() (bool, error) { return t.step(segment, op) },
		wait: func(ctx context.Context, o *locktable.Owner) error {
			h, err := t.pair(o, segment)
			if err != nil {
				return err
			}
			defer t.file(segment, h)
			return methodsOf[mode].lock(h.lock, ctx)
		},
	})
}

// settled reports whether the result of a try leaves nothing to wait for.
func settled(ok bool, err error) bool { return ok || err != nil && !errors.Is(err, locktable.ErrFull) }

func modeOf(hold uint64) rwulock.Mode {
	switch hold {
	case word.Reader:
		return rwulock.Read
	case word.Update:
		return rwulock.Update
	}
	return rwulock.Write
}

// pair gives o its lock for a segment, or else takes it back.
func (t *tracker) pair(o *locktable.Owner, segment int) (holder, error) {
	lock, err := o.LockAt(SegmentGroup, segment)
	if err != nil {
		t.retire(o)
	}
	return holder{o, lock}, err
}

// take returns an owner that holds what op gives up, which may be nothing.
func (t *tracker) take(segment int, op *word.Op) (h holder, err error) {
	if op.Grant > op.Drop && t.closed.Load() {
		return h, fmt.Errorf("%s: %w", op.Name, offheap.ErrClosed)
	}
	if op.Drop == 0 {
		o, err := t.borrow()
		if err != nil {
			return h, err
		}
		return t.pair(o, segment)
	}
	key := holding{segment, modeOf(op.Drop)}
	t.mu.Lock()
	defer t.mu.Unlock()
	filed := t.holders[key]
	if len(filed) == 0 {
		return h, fmt.Errorf("%s: %w through this tracked map", op.Name, rwulock.ErrNotHeld)
	}
	t.holders[key] = filed[:len(filed)-1]
	return filed[len(filed)-1], nil
}

func (t *tracker) file(segment int, h holder) {
	key := holding{segment, h.lock.Held()}
	if key.mode == 0 {
		t.retire(h.owner)
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.holders[key] = append(t.holders[key], h)
}

func (t *tracker) borrow() (*locktable.Owner, error) {
	select {
	case o := <-t.idle:
		return o, nil
	default:
		return t.table.NewOwner()
	}
}

// retire takes back an owner that holds nothing.
func (t *tracker) retire(o *locktable.Owner) {
	select {
	case t.idle <- o:
	default:
		_ = o.Close() // with nothing to release, the caller has nothing to learn
	}
	if t.closed.Load() { // only now, or close might have looked just before the send
		_ = t.closeIdle()
	}
}

func (t *tracker) closeIdle() (err error) {
	for {
		select {
		case o := <-t.idle:
			err = errors.Join(err, o.Close())
		default:
			return err
		}
	}
}

func (t *tracker) close() error {
	t.closed.Store(true)
	return errors.Join(t.closeIdle(), t.table.Close())
}
