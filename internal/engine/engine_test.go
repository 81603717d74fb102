//go:build !seglock_sim

package engine

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

// Package locktable tests the engine from outside. These need to see in.

func openTable(t *testing.T, path string) *Table {
	t.Helper()
	table, err := Open(t.Context(), path, Options{Create: true, Owners: 1, Groups: []Spec{{Name: "barging", Locks: 1}, {Name: "fair", Locks: 1, Fair: true}}})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, table.Close()) })
	return table
}

func tempTable(t *testing.T) *Table { return openTable(t, filepath.Join(t.TempDir(), "locks")) }

func TestLayoutIsAsDocumented(t *testing.T) {
	var (
		h shared
		l line
		b block
		c counters
	)
	header := []uintptr{
		unsafe.Offsetof(h.lastID), unsafe.Offsetof(h.slotsUsed), unsafe.Offsetof(h.dirty), unsafe.Offsetof(h.boot), unsafe.Offsetof(h.file),
		unsafe.Offsetof(h.foreign), unsafe.Offsetof(h.lastingFile), unsafe.Offsetof(h.lastingForeign), unsafe.Offsetof(h.firstExtent),
		unsafe.Offsetof(h.seed), unsafe.Offsetof(h.orphans), unsafe.Offsetof(h.watchers), unsafe.Offsetof(h.names),
	}
	for i := range header {
		header[i] += sharedAt
	}
	require.Equal(t, []uintptr{64, 72, 80, 88, 96, 104, 112, 120, 128, 136, 144, 176, 192}, header)
	require.Equal(t, []uintptr{0, 8, 16, 20, 24, 32, 40, 48, 64}, []uintptr{
		unsafe.Offsetof(l.word), unsafe.Offsetof(l.gate), unsafe.Offsetof(l.flags), unsafe.Offsetof(l.queued), unsafe.Offsetof(l.tickets),
		unsafe.Offsetof(l.variable), unsafe.Offsetof(l.deadPID), unsafe.Offsetof(l.releases), unsafe.Sizeof(l),
	})
	require.Equal(t, []uintptr{0, 8, 16, 24, 28, 64, 8, 40}, []uintptr{
		unsafe.Offsetof(b.owner), unsafe.Offsetof(b.pid), unsafe.Offsetof(b.heartbeat), unsafe.Offsetof(b.futex), unsafe.Offsetof(b.inherited),
		unsafe.Offsetof(b.cells), unsafe.Offsetof(b.cells[0].wait), unsafe.Offsetof(c.defined),
	})
	require.Equal(t, []int64{4096, 64, 64, 64}, []int64{sizeOf[block](), sizeOf[bucket](), sizeOf[counters](), sizeOf[slot]()})
	require.Len(t, encode(storedSpec{}), specSize)
}

func TestUncontendedCallsReadNoClockAndMakeNoSystemCall(t *testing.T) {
	table := tempTable(t)
	lock, write := proctest.Must(table.Find("barging", 0)), Request{Mode: rwulock.Write}
	require.NoError(t, proctest.Must(table.AcquireName(t.Context(), "alice", write)).Unlock())
	sys := table.sys
	table.sys = nil
	defer func() { table.sys = sys }()
	require.Equal(t, word.Fast, lock.Quick(rwulock.Read).Unlock() == nil)
	require.NoError(t, proctest.Must(lock.Acquire(t.Context(), write)).Unlock())
	for _, name := range []string{"alice", "not yet bound"} {
		require.NoError(t, proctest.Must(table.AcquireName(t.Context(), name, write)).Unlock())
	}
}

func TestBargingPassesAWaiterThatDoesNotInsistYet(t *testing.T) {
	table := tempTable(t)
	for group, passes := range map[string]bool{"barging": true, "fair": false} {
		lock := proctest.Must(table.Find(group, 0))
		asleep := proctest.Must(lock.enqueue(wantsWrite))
		h := proctest.Must(lock.Acquire(t.Context(), Request{Mode: rwulock.Write, Try: true}))
		require.Equal(t, passes, h.Unlock() == nil, group)
		lock.dequeue(asleep)
		require.Zero(t, lock.line().gate.Load()+uint64(lock.line().queued.Load()))
	}
}

func TestALongQueueLeavesOtherLocksTheirFastPath(t *testing.T) {
	table := tempTable(t)
	wanted := proctest.Must(table.Find("fair", 0))
	for range 10 * cellsPerBlock {
		e := proctest.Must(wanted.enqueue(wantsWrite))
		t.Cleanup(func() { wanted.dequeue(e) })
	}
	for i := range usualCells {
		require.True(t, record(table.home.cells[i].record.Load()).free(), "cell %d", i)
	}
	require.Less(t, usual(), usualCells)
}

func TestTicketsWrap(t *testing.T) {
	lock := proctest.Must(tempTable(t).Find("fair", 0))
	lock.line().tickets.Store(1<<(64-ticketShift) - 2)
	var entries []*entry
	for _, k := range []kind{wantsWrite, wantsUpdate, wantsRead} {
		entries = append(entries, proctest.Must(lock.enqueue(k)))
	}
	for _, e := range entries {
		require.Equal(t, e.list.slot, lock.readQueue(nil)[0].slot)
		lock.dequeue(e)
	}
}

func TestEachLimitIsAClearError(t *testing.T) {
	table := tempTable(t)
	for _, link := range []uint64{blockExtent, placeExtent, nameExtent, groupExtent | 1<<8} {
		v := *table.latest()
		v.extents[link&0xff] = mostExtents[link&0xff].n
		err := table.grow(&v, link)
		require.ErrorIs(t, err, ErrFull)
		require.ErrorContains(t, err, mostExtents[link&0xff].what)
	}
	require.LessOrEqual(t, firstBlocks*(1<<mostExtents[blockExtent].n-1), 1<<(lockShift-processShift))
	require.Less(t, firstBuckets*namesInBucket*(1<<mostExtents[nameExtent].n-1)+maxLocks, maxID)
}

// A stalling system holds a recovery up once it has the file lock.
type stalling struct {
	system
	entered, resume chan bool
}

func (s stalling) setLock(r mapped.Range, k mapped.Kind) (bool, error) {
	ok, err := s.system.setLock(r, k)
	if r == recovering && k == mapped.Exclusive {
		s.entered <- true
		<-s.resume
	}
	return ok, err
}

func TestClosingDoesNotDropTheLockOfARecovery(t *testing.T) {
	path := filepath.Join(t.TempDir(), "locks")
	other, closing := openTable(t, path), openTable(t, path)
	h := proctest.Must(proctest.Must(closing.Find("fair", 0)).Acquire(t.Context(), Request{Mode: rwulock.Read}))
	dead := other.latest().blocks[5] // a process that died as it began to wait
	dead.owner.Store(999)
	dead.cells[0].record.Store(uint64(record(0).next(1)))
	stall := stalling{closing.sys, make(chan bool), make(chan bool)}
	closing.sys = stall
	results := make(chan error)
	go func() { results <- closing.Recover(t.Context()) }()
	<-stall.entered
	resume := sync.OnceFunc(func() { close(stall.resume) })
	defer resume()
	go func() { results <- closing.Close() }()
	proctest.Until(t, "it is closing", closing.refusing.Load)
	require.NoError(t, h.Unlock())

	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	require.ErrorIs(t, other.Recover(ctx), context.DeadlineExceeded)
	resume()
	require.NoError(t, errors.Join(<-results, <-results))
}

func TestAGroupDoesNotGrowIntoAnEarlierExtent(t *testing.T) {
	path := filepath.Join(t.TempDir(), "rows")
	require.NoError(t, os.WriteFile(path, make([]byte, 80), 0o600))
	grow := func(rows int) *Table {
		table, err := Open(t.Context(), path+SideSuffix, Options{
			Create: true, Beside: true, RowSize: 8, Data: 8 * int64(rows), Groups: []Spec{{Name: "g", Locks: rows, Stride: 8, Grows: true}},
			CheckFields: func([]byte, int) ([]byte, error) { return nil, nil },
		})
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, table.Close()) })
		return table
	}
	first := grow(10)
	require.NoError(t, first.grow(first.latest(), groupExtent|10<<8)) // as a killed growth to 20 leaves it
	grow(15)
	grow(25)
	require.Equal(t, 25, grow(1).Groups()[0].Locks)
}
