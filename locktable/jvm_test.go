package locktable

import (
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

func TestJVMOnATablesWord(t *testing.T) {
	java, f := jvm.Start(t), newFixture(t, testConfig)
	at, l := proctest.Must(f.Offset("open", 0)), f.lock("open")
	header := func(method string) string { return java.Do("header", f.path, at, method).Result }

	// A queued Go writer turns Java's readers away, and sees a release that wakes nobody.
	header("readLock")
	done := async(func() error { return l.WriteLock(bg) })
	f.untilInsisting("open")
	proctest.Until(t, "it is registered", func() bool { return l.State().Waiters() == 1 })
	require.Equal(t, "false", header("tryReadLock"))
	header("readUnlock")
	require.NoError(t, <-done)
	require.Equal(t, "false", header("tryWriteLock"))
	require.NoError(t, l.WriteUnlock())

	// Java gets past a dead Go reader, though no Go waiter is there to notice it.
	dead := f.puppet("open")
	do(t, dead, "read")
	java.Do("start", "w", "header", f.path, at, "writeLock")
	proctest.Until(t, "Java waits", func() bool { return l.State() == 1<<32|1 })
	dead.Kill()
	java.Do("join", "w")
	require.Equal(t, rwulock.State(1<<31), l.State())
	header("writeUnlock")
	require.NoError(t, f.Recover(bg))
	f.requireIdle()
}

func TestStressBesideAJVM(t *testing.T) {
	java, f := jvm.Start(t), newFixture(t, testConfig)
	// The counters lie in the next lock's line, which nobody uses.
	at, l := proctest.Must(f.Offset("open", 0)), f.lock("open")
	file := proctest.Must(offheap.Open(f.path))
	defer file.Close()
	counters := (*[2]atom.Uint64)(unsafe.Pointer(&file.Bytes()[at+64+24]))
	first, second := &counters[0], &counters[1]

	java.Do("start", "s", "stress", f.path, at, at+64+24, 0, *seed)
	var writes uint64
	proctest.Until(t, "Go has had to sleep, and Java has written", func() bool {
		for range 2000 {
			require.NoError(t, l.Update(bg, func() error {
				n := first.Load()
				require.Equal(t, n, second.Load())
				require.NoError(t, l.Upgrade(bg))
				first.Store(n + 1)
				second.Store(n + 1)
				writes++
				return nil
			}))
		}
		return f.Stats()["open"].Slept > 0 && first.Load() > writes+10_000
	})
	reply := java.Do("stop", "s")
	require.Zero(t, reply.Int("torn"))
	require.EqualValues(t, int64(writes)+reply.Int("writes"), first.Load())
	f.requireIdle()
}
