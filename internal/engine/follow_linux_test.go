//go:build !seglock_sim

package engine

import (
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

// die drops a table's file locks, and leaves its records.
func die(t *testing.T, table *Table) {
	t.Helper()
	table.closed.Store(true)
	table.refusing.Store(true)
	proctest.Until(t, "its calls end", func() bool { return table.calls.Load() == 0 })
	table.left.Store(true)
	require.NoError(t, table.sys.close())
}

func TestAFollowerOutlivesItsLeader(t *testing.T) {
	path := filepath.Join(t.TempDir(), "locks")
	holder := openTable(t, path)
	l := proctest.Must(holder.Find("barging", 0))
	proctest.Must(l.Acquire(t.Context(), Request{Mode: rwulock.Read}))
	waiters, results := make([]*Table, 4), make([]chan error, 4)
	for i := range waiters {
		waiters[i], results[i] = openTable(t, path), make(chan error, 1)
		go func() {
			h, err := proctest.Must(waiters[i].Find("barging", 0)).Acquire(t.Context(), Request{Mode: rwulock.Write})
			if err == nil {
				err = h.Unlock()
			}
			results[i] <- err
		}()
	}
	last := -1
	proctest.Until(t, "one follows", func() bool {
		for i, w := range waiters {
			if w.home.futex.Load() == l.following() {
				last = i
			}
		}
		return last >= 0
	})
	for i, w := range waiters {
		if i != last {
			require.NoError(t, w.Close())
			require.Error(t, <-results[i])
		}
	}
	die(t, holder)
	require.NoError(t, <-results[last])
}

func TestAWatcherThatFollowsOutlivesAllOthers(t *testing.T) {
	path, tables := filepath.Join(t.TempDir(), "locks"), make([]*Table, fewWaiters+4)
	for i := range tables {
		tables[i] = proctest.Must(Open(t.Context(), path, Options{Create: true, Owners: 1, Groups: []Spec{{Name: "open", Locks: 1, Outsiders: true}}}))
		defer tables[i].Close()
	}
	reader, last := tables[0], tables[len(tables)-1]
	l := proctest.Must(reader.Find("open", 0))
	proctest.Must(l.Acquire(t.Context(), Request{Mode: rwulock.Read}))
	proctest.Until(t, "one follows", func() bool { return last.sys.wake(&last.shared.watchers) })
	for _, table := range tables[1 : len(tables)-1] {
		require.NoError(t, table.Close())
	}
	die(t, reader)
	proctest.Until(t, "the dead reader is undone", func() bool { return l.State() == 0 })
}

// A hampered system cannot map, or is held up in each question to the kernel.
type hampered struct {
	system
	mapError error
	stall    time.Duration
	lost     *time.Duration
}

func (h hampered) mapOwn(off, n int64) ([]byte, error) {
	if h.mapError != nil {
		return nil, h.mapError
	}
	return h.system.mapOwn(off, n)
}

func (h hampered) locked(r mapped.Range) (bool, error) {
	*h.lost += h.stall
	return h.system.locked(r)
}

func (h hampered) now() time.Duration { return *h.lost }

func TestOnlyAWholeAndRecentLookLeads(t *testing.T) {
	path := filepath.Join(t.TempDir(), "locks")
	looker, holder := openTable(t, path), openTable(t, path)
	h := proctest.Must(proctest.Must(holder.Find("barging", 0)).Acquire(t.Context(), Request{Mode: rwulock.Write}))
	defer func() { require.NoError(t, h.Unlock()) }()
	l, kernel := proctest.Must(looker.Find("barging", 0)), looker.sys
	look := func(sys hampered) (leads, stamped bool) {
		sys.system, sys.lost = kernel, new(time.Duration)
		looker.sys = sys
		defer func() { looker.sys = kernel }()
		stamp := new(atom.Uint32)
		return looker.look(stamp, leader, l.deadInTheWay).mayLead, stamp.Load() != 0
	}
	leads, stamped := look(hampered{})
	require.True(t, leads && stamped)
	leads, _ = look(hampered{stall: checkInterval})
	require.False(t, leads)
	require.NoError(t, holder.grow(holder.latest(), blockExtent))
	leads, stamped = look(hampered{mapError: syscall.ENOMEM})
	require.False(t, leads || stamped)
}
