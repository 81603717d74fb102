//go:build !seglock_sim

package engine

import (
	"context"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

// An asking system counts the questions to the kernel.
type asking struct {
	system
	questions *atomic.Int64
}

func (a asking) locked(r mapped.Range) (bool, error) {
	a.questions.Add(1)
	return a.system.locked(r)
}

func TestALookAsksOnlyAboutThoseInTheWay(t *testing.T) {
	const crowd = 40
	path, write := filepath.Join(t.TempDir(), "locks"), Request{Mode: rwulock.Write}
	looker, holder := openTable(t, path), openTable(t, path)
	h := proctest.Must(holder.AcquireName(t.Context(), "busy", write))
	ctx, cancel := context.WithCancel(t.Context())
	var waiters sync.WaitGroup
	for range crowd {
		openTable(t, path) // and is idle
		table := openTable(t, path)
		waiters.Go(func() { _, _ = table.AcquireName(ctx, "busy", write) })
	}
	l := proctest.Must(looker.bind(looker.name("busy")))
	proctest.Until(t, "all wait", func() bool { return len(l.readQueue(nil)) == crowd })

	questions := new(atomic.Int64)
	looker.sys = asking{looker.sys, questions}
	for _, e := range l.readQueue(nil) { // or on a busy machine some would pass for stopped
		looker.latest().blocks[e.process()].heartbeat.Store(uint64(looker.sys.wall() + slowBeat))
	}
	require.False(t, looker.look(new(atom.Uint32), passerBy, l.deadInTheWay).dead)
	require.Less(t, questions.Swap(0), int64(crowd/4))
	e, hinted := l.hinted(looker.latest())
	require.True(t, hinted && e.process == holder.id, "the holder is found without a search")

	cancel()
	waiters.Wait()
	require.NoError(t, looker.Recover(t.Context()))
	require.EqualValues(t, 1, questions.Load(), "the idle have nothing to undo")
	require.NoError(t, h.Unlock())
}

// Whoever has found the orphan may have died before it woke anybody.
func TestALookTellsTheFirstWaiterOfAnOrphan(t *testing.T) {
	table := tempTable(t)
	l := proctest.Must(table.Find("barging", 0))
	h := proctest.Must(l.Acquire(t.Context(), Request{Mode: rwulock.Write}))
	e := proctest.Must(l.enqueue(wantsWrite))
	for _, flags := range []uint32{0, orphaned} {
		l.show(e)
		l.line().flags.Store(flags)
		l.deadInTheWay(table.latest(), table.fates())
		require.Equal(t, flags != 0, place(e.list.slot.Load())&woken != 0)
	}
	l.dequeue(e)
	require.NoError(t, h.Unlock())
}
