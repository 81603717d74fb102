package locktable

import (
	"context"
	"runtime"
	"runtime/pprof"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

func TestFairOrderAcrossProcesses(t *testing.T) {
	eachWay(t, []string{"fair"}, func(t *testing.T, f *fixture, group string) {
		first := f.lock(group)
		require.NoError(t, first.WriteLock(bg))
		r, u, w := rwulock.Read, rwulock.Update, rwulock.Write
		batches := [][]rwulock.Mode{{r, r}, {w}, {r, u, r}, {u}, {w}, {w}, {r}}
		var children []*proctest.Child
		var parties []Party
		for _, batch := range batches {
			for _, mode := range batch {
				c := f.puppet(group)
				c.Tell(mode.String())
				children, parties = append(children, c), append(parties, Party{PID: c.Cmd.Process.Pid, Mode: mode})
				f.untilWaiting(group, len(children))
			}
		}
		require.Equal(t, parties, f.status(group).Waiters)
		require.NoError(t, first.WriteUnlock())
		for _, batch := range batches {
			n := len(batch)
			for _, c := range children[:n] {
				c.Expect("ok")
			}
			status := f.status(group)
			require.ElementsMatch(t, parties[:n], status.Holders)
			require.Equal(t, parties[n:], append([]Party{}, status.Waiters...))
			requireTry(t, n == len(parties), func() (bool, error) { // only behind the last is there no queue
				defer first.owner.UnlockAll() //nolint:errcheck // requireIdle would show it
				return first.TryReadLock()
			})
			for i, c := range children[:n] {
				do(t, c, "-"+batch[i].String())
			}
			children, parties = children[n:], parties[n:]
		}
		f.requireIdle()
	})
}

func TestOverlappingReadersDoNotStarveAWriter(t *testing.T) {
	eachWay(t, allGroups, func(t *testing.T, f *fixture, group string) {
		holding, next := f.lock(group), f.lock(group)
		require.NoError(t, holding.ReadLock(bg))
		writer := f.puppet(group)
		writer.Tell("write")
		f.untilWaiting(group, 1)
		proctest.Until(t, "readers are turned away", func() bool {
			if !proctest.Must(next.TryReadLock()) {
				return true
			}
			require.NoError(t, holding.ReadUnlock())
			holding, next = next, holding
			return false
		})
		require.NoError(t, holding.ReadUnlock())
		writer.Expect("ok")
		do(t, writer, "-write")
	})
}

func TestARelockingWriterDoesNotStarveAReader(t *testing.T) {
	eachWay(t, allGroups, func(t *testing.T, f *fixture, group string) {
		writer, reader := f.lock(group), f.puppet(group)
		require.NoError(t, writer.WriteLock(bg))
		reader.Tell("read")
		f.untilInsisting(group)
		require.NoError(t, writer.WriteUnlock())
		requireTry(t, false, writer.TryWriteLock)
		reader.Expect("ok")
		do(t, reader, "-read")
	})
}

func TestUpgradeGoesAheadOfAQueuedWriter(t *testing.T) {
	eachWay(t, allGroups, func(t *testing.T, f *fixture, group string) {
		updater, reader, writer := f.puppet(group), f.puppet(group), f.puppet(group)
		do(t, updater, "update")
		do(t, reader, "read")
		writer.Tell("write")
		f.untilInsisting(group)
		updater.Tell("upgrade")
		f.untilWaiting(group, 2)
		do(t, reader, "-read")
		updater.Expect("ok")
		do(t, updater, "-write")
		writer.Expect("ok")
		do(t, writer, "-write")
		f.requireIdle()
	})
}

func TestCancelledWaiterUnblocksThoseBehind(t *testing.T) {
	eachWay(t, allGroups, func(t *testing.T, f *fixture, group string) {
		updater, reader, late := f.lock(group), f.lock(group), f.puppet(group)
		require.NoError(t, updater.UpdateLock(bg))
		require.NoError(t, reader.ReadLock(bg))
		ctx, cancel := context.WithCancel(bg)
		upgraded := async(func() error { return updater.Upgrade(ctx) })
		f.untilInsisting(group)
		late.Tell("read")
		f.untilWaiting(group, 2)
		cancel()
		require.ErrorIs(t, <-upgraded, context.Canceled)
		late.Expect("ok")
		require.Equal(t, rwulock.Update, updater.Held())
		require.Equal(t, rwulock.State(1<<30|2), updater.State())
	})
}

func TestAReleaseThatWakesNobodyIsNoticed(t *testing.T) {
	eachWay(t, allGroups, func(t *testing.T, f *fixture, group string) {
		holder, l := f.word(group, 0), f.lock(group)
		require.NoError(t, holder.WriteLock(bg))
		done := async(func() error { return l.Read(bg, nothing) })
		f.untilInsisting(group)
		require.NoError(t, holder.WriteUnlock())
		require.NoError(t, <-done)
	})
}

func TestBareLockOnAnOpenGroup(t *testing.T) {
	f := newFixture(t, testConfig)
	_, err := f.Offset("fair", 0)
	require.ErrorContains(t, err, "closed to outsiders")
	file := proctest.Must(offheap.Open(f.path))
	defer file.Close()
	bare, l := proctest.Must(file.LockAt(proctest.Must(f.Offset("open", 0)))), f.lock("open")
	require.NoError(t, bare.ReadLock(bg))
	done := async(func() error { return l.Write(bg, nothing) })
	f.untilInsisting("open")
	proctest.Until(t, "the writer is registered", func() bool { return bare.State().Waiters() == 1 })
	require.NoError(t, bare.ReadUnlock())
	require.NoError(t, <-done)
	f.requireIdle()
}

func TestWaitersShareAThread(t *testing.T) {
	const n = 1000
	for _, procs := range []int{1, 2} {
		defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(procs))
		f := newFixture(t, Config{Owners: n + 1, Groups: []Group{{Name: "g", Order: Fair}}})
		holder := f.lock("g")
		require.NoError(t, holder.WriteLock(bg))
		threads := pprof.Lookup("threadcreate").Count()
		ctx, cancel := context.WithCancel(bg)
		var all, cancelled sync.WaitGroup
		var served atomic.Int32
		for i := range n {
			l := f.lock("g")
			if i%2 == 0 {
				cancelled.Go(func() { assert.ErrorIs(t, l.WriteLock(ctx), context.Canceled) })
			} else {
				all.Go(func() { assert.NoError(t, l.Write(bg, func() error { served.Add(1); return nil })) })
			}
		}
		f.untilWaiting("g", n)
		require.Less(t, pprof.Lookup("threadcreate").Count()-threads, 20)
		cancel()
		cancelled.Wait()
		require.NoError(t, holder.WriteUnlock())
		all.Wait()
		require.EqualValues(t, n/2, served.Load())
		stats := f.Stats()["g"]
		require.EqualValues(t, n, stats.Contended)
		require.EqualValues(t, n/2, stats.TimedOut)
		require.Positive(t, stats.Slept)
		require.Positive(t, stats.Waited)
	}
}
