package locktable

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

func init() {
	extraCalls["queue eight"] = func(t *Table) error {
		for range 8 {
			go func() { proctest.Must(0, t.At("barging", 0).Do(bg, rwulock.Write, noWork)) }()
		}
		return nil
	}
}

// Readers come and give up for longer than any waiter is taken to be stopped.
func TestAWriterKeepsItsTurnAmongShortDeadlines(t *testing.T) {
	eachWay(t, closedGroups, func(t *testing.T, f *fixture, group string) {
		ref, writer := f.At(group, 0), f.puppet(group)
		first := proctest.Must(ref.Lock(bg, rwulock.Read))
		writer.Tell("write")
		f.untilInsisting(group)
		passed := 0
		for range 15 {
			ctx, cancel := context.WithTimeout(bg, 30*time.Millisecond)
			if err := ref.Do(ctx, rwulock.Read, noWork); !errors.Is(err, context.DeadlineExceeded) {
				require.NoError(t, err)
				passed++
			}
			cancel()
		}
		// On a machine that leaves the writer without a core for 200 ms, a few may pass.
		require.Less(t, passed, 8)
		require.NoError(t, first.Unlock())
		writer.Expect("ok")
	})
}

func TestReadersPassAQueuedUpdater(t *testing.T) {
	eachWay(t, allGroups, func(t *testing.T, f *fixture, group string) {
		holder, waiter := f.lock(group), f.puppet(group)
		require.NoError(t, holder.UpdateLock(bg))
		waiter.Tell("update")
		f.untilInsisting(group)
		reader := f.lock(group)
		requireTry(t, true, reader.TryReadLock)
		require.NoError(t, holder.UpdateUnlock())
		waiter.Expect("ok")
	})
}

// behindAStoppedProcess returns a free lock for which a stopped process is queued.
func behindAStoppedProcess(t *testing.T) (*fixture, Ref) {
	f := newFixture(t, testConfig)
	ref, stopped := f.At("barging", 0), f.puppet("barging")
	h := proctest.Must(ref.Lock(bg, rwulock.Write))
	do(t, stopped, "queue eight")
	f.untilWaiting("barging", 8)
	f.untilInsisting("barging")
	stopped.Stop()
	require.NoError(t, h.Unlock())
	t.Cleanup(func() {
		stopped.Continue()
		proctest.Until(t, "it has had its turns", func() bool { return len(proctest.Must(f.Status())) == 0 })
	})
	return f, ref
}

func TestTriesGetPastAStoppedWaiter(t *testing.T) {
	_, ref := behindAStoppedProcess(t)
	proctest.Until(t, "a try succeeds", func() bool {
		h, ok, err := ref.TryLock(rwulock.Write)
		require.NoError(t, err)
		return ok && h.Unlock() == nil
	})
}

func TestAWriterBehindAStoppedWaiterGetsItsTurn(t *testing.T) {
	f, ref := behindAStoppedProcess(t)
	holding := proctest.Must(ref.Lock(bg, rwulock.Read))
	writer := f.puppet("barging")
	writer.Tell("write")
	proctest.Until(t, "overlapping readers are turned away", func() bool {
		next, ok, err := ref.TryLock(rwulock.Read)
		if ok {
			holding, err = next, holding.Unlock()
		}
		require.NoError(t, err)
		return !ok
	})
	require.NoError(t, holding.Unlock())
	writer.Expect("ok")
	do(t, writer, "-write")
}

func TestAnHeirKeepsHoldsButNoPlaceInAQueue(t *testing.T) {
	for _, group := range allGroups {
		f := newFixture(t, testConfig)
		holder, parent := f.lock(group), f.puppet(group)
		require.NoError(t, holder.ReadLock(bg))
		do(t, parent, "hold a name")
		heir := proctest.Must(os.FindProcess(proctest.Must(strconv.Atoi(parent.Ask("spawn heir")))))
		t.Cleanup(func() { _ = heir.Kill() })
		parent.Expect("ok")
		parent.Tell("write")
		f.untilInsisting(group)
		proctest.Until(t, "it has settled", func() bool { return group != "open" || holder.State().Waiters() == 1 })
		parent.Kill()
		require.NoError(t, f.At(group, 0).Do(bg, rwulock.Read, noWork))
		require.False(t, f.free(rwulock.Write, "kept"))
		require.NoError(t, heir.Kill())
		require.NoError(t, f.Do(bg, rwulock.Write, []string{"kept"}, noWork))
	}
}

func init() {
	extraCalls["hold a name"] = func(t *Table) error { _, err := t.Lock(bg, rwulock.Read, "kept"); return err }
}

func descriptorsOf(path string) (n int) {
	for _, fd := range proctest.Must(filepath.Glob("/proc/self/fd/*")) {
		if to, _ := os.Readlink(fd); to == path {
			n++
		}
	}
	return n
}

func TestCloseBesideAcquiresLeavesNothingOpen(t *testing.T) {
	f := newFixture(t, testConfig)
	require.NoError(t, f.lock("barging").WriteLock(bg))
	before := descriptorsOf(f.path)
	for round := range 50 {
		table := proctest.Must(Open(bg, f.path))
		var started, users sync.WaitGroup
		for _, use := range []func() error{
			func() error { _, _, err := table.At("barging", 0).TryLock(rwulock.Write); return err },
			func() error { return table.Do(bg, rwulock.Write, []string{fmt.Sprint(round % 2)}, noWork) },
		} {
			started.Add(1)
			users.Go(func() {
				started.Done()
				for err := use(); err == nil; {
					err = use()
				}
			})
		}
		started.Wait()
		require.NoError(t, table.Close())
		users.Wait()
		require.Equal(t, before, descriptorsOf(f.path))
	}
}

func TestReleasingAfterCloseLeavesACleanTable(t *testing.T) {
	f := newFixture(t, testConfig)
	require.NoError(t, f.lock("barging").Write(bg, f.Close))
	require.Zero(t, descriptorsOf(f.path))
	requireOpensIdle(t, copyOf(t, f.path))
}
