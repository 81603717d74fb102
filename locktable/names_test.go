package locktable

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

func init() {
	roles["holder"] = func(args []string) error {
		var mode rwulock.Mode
		proctest.Must(0, mode.UnmarshalText([]byte(args[1])))
		h := proctest.Must(proctest.Must(Create(bg, args[0], Config{})).Lock(bg, mode, args[2:]...))
		fmt.Println("holding")
		proctest.Hear()
		return h.Unlock()
	}
	roles["rebinder"] = func(args []string) error {
		table := proctest.Must(Open(bg, args[0]))
		return errors.Join(churn(table), table.Do(bg, rwulock.Write, args[1:], noWork))
	}
}

// holder starts a process that holds some names.
func (f *fixture) holder(mode rwulock.Mode, names ...string) *proctest.Child {
	f.t.Helper()
	c := proctest.Start(f.t, "holder", append([]string{f.path, mode.String()}, names...)...)
	c.Expect("holding")
	return c
}

// free reports whether a name can be had in a mode.
func (f *fixture) free(mode rwulock.Mode, name string) bool {
	f.t.Helper()
	h, ok, err := f.TryLock(mode, name)
	if ok {
		err = h.Unlock()
	}
	require.NoError(f.t, err)
	return ok
}

func (f *fixture) size() int64 { return proctest.Must(os.Stat(f.path)).Size() }

// churn uses so many names once that every unused binding is gone.
func churn(table *Table) (err error) {
	for i := 0; i < 30_000 && err == nil; i++ {
		err = table.Do(bg, rwulock.Write, []string{"passing " + strconv.Itoa(i)}, noWork)
	}
	return err
}

func noWork(Hold) error { return nil }

func briefly(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(bg, 5*time.Millisecond)
	t.Cleanup(cancel)
	return ctx
}

func TestNamesExcludeByModeAcrossProcesses(t *testing.T) {
	f := newFixture(t, Config{})
	for _, held := range modes {
		other := f.holder(held, "alice")
		for _, wanted := range modes {
			require.Equal(t, held+wanted <= rwulock.Read+rwulock.Update, f.free(wanted, "alice"), "%v beside %v", wanted, held)
		}
		_, err := f.Lock(briefly(t), rwulock.Write, "alice")
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorAs(t, err, new(*timeout.Error))
		require.Regexp(t, fmt.Sprintf(`^"alice": write lock: .*, held by process %d$`, other.Cmd.Process.Pid), err.Error())
		other.Tell("go")
		require.NoError(t, other.Wait())
	}
	f.requireIdle()
}

func TestNamesAreExact(t *testing.T) {
	f := newFixture(t, Config{})
	long := strings.Repeat("x", MaxName-1)
	names := []string{"alice", "user103", "alice\x00", "Alice", long, long + "a", long + "b", "\xff"}
	for _, name := range names {
		proctest.Must(f.Lock(bg, rwulock.Write, name))
	}
	var listed []string
	for _, s := range proctest.Must(f.Status()) {
		require.Equal(t, []Party{{PID: os.Getpid(), Mode: rwulock.Write}}, s.Holders)
		listed = append(listed, s.Name)
	}
	require.ElementsMatch(t, names, listed)

	for _, bad := range [][]string{nil, {""}, {"fine", long + "ab"}} {
		_, err := f.Lock(bg, rwulock.Read, bad...)
		require.ErrorIs(t, err, ErrName)
	}
	_, err := f.Lock(bg, 0, "fine")
	require.ErrorContains(t, err, "no valid mode")
	require.True(t, f.free(rwulock.Write, "fine"))
}

func TestSeveralNamesAreAllOrNone(t *testing.T) {
	f := newFixture(t, Config{})
	bob := proctest.Must(f.Lock(bg, rwulock.Read, "bob"))
	_, err := f.Lock(briefly(t), rwulock.Write, "carol", "bob", "alice")
	require.ErrorContains(t, err, `"bob"`)
	_, ok, err := f.TryLock(rwulock.Write, "alice", "bob")
	require.False(t, ok || err != nil)
	require.True(t, f.free(rwulock.Write, "alice"))

	both := proctest.Must(f.Lock(bg, rwulock.Update, "bob", "alice", "bob"))
	require.ErrorIs(t, both.Upgrade(briefly(t)), context.DeadlineExceeded)
	require.Equal(t, rwulock.Update, both.Mode())
	require.True(t, f.free(rwulock.Read, "alice"), "its upgrade is taken back")
	require.NoError(t, errors.Join(bob.Unlock(), both.Upgrade(bg)))
	require.False(t, f.free(rwulock.Read, "alice") || f.free(rwulock.Read, "bob"))
	require.NoError(t, both.Unlock())
	require.ErrorIs(t, both.Unlock(), rwulock.ErrNotHeld)
	f.requireIdle()
}

func TestOppositeOrdersDoNotDeadlock(t *testing.T) {
	f := newFixture(t, Config{})
	var workers sync.WaitGroup
	total := 0
	for _, names := range [][]string{{"a", "b", "c"}, {"c", "b"}, {"b", "a"}, {"c", "a", "b"}} {
		workers.Go(func() {
			for range 2000 {
				assert.NoError(t, f.Do(bg, rwulock.Write, names, func(Hold) error { total++; return nil }))
			}
		})
	}
	workers.Wait()
	require.Equal(t, 8000, total)
}

func TestHoldChangesMode(t *testing.T) {
	f := newFixture(t, Config{})
	h, other := proctest.Must(f.Lock(bg, rwulock.Read, "a")), proctest.Must(f.Lock(bg, rwulock.Read, "a"))
	require.ErrorIs(t, h.Upgrade(bg), rwulock.ErrNotHeld)
	require.ErrorContains(t, h.Downgrade(rwulock.Read), "from mode read to read is no downgrade")
	require.False(t, proctest.Must(h.TryUpgrade(rwulock.Write)))
	require.True(t, proctest.Must(h.TryUpgrade(rwulock.Update)))
	require.False(t, proctest.Must(other.TryUpgrade(rwulock.Update)))
	require.NoError(t, errors.Join(other.Unlock(), h.Upgrade(bg)))
	for _, mode := range []rwulock.Mode{rwulock.Update, rwulock.Read} {
		require.NoError(t, h.Downgrade(mode))
		require.Equal(t, mode, h.Mode())
		require.Equal(t, mode == rwulock.Read, f.free(rwulock.Update, "a"))
	}
	require.True(t, proctest.Must(h.TryUpgrade(rwulock.Write)))
	require.NoError(t, h.Unlock())
	require.Zero(t, h.Mode())
	f.requireIdle()
}

func TestUnlockingTwiceReleasesNothingElse(t *testing.T) {
	f := newFixture(t, Config{})
	for _, mode := range modes {
		stale := proctest.Must(f.Lock(bg, mode, "a"))
		require.NoError(t, stale.Unlock())
		next := proctest.Must(f.Lock(bg, mode, "a")) // in the same cell
		for _, h := range []Hold{stale, {}} {
			_, tried := h.TryUpgrade(rwulock.Write)
			for _, err := range []error{h.Unlock(), h.Upgrade(bg), h.Downgrade(rwulock.Read), tried} {
				require.ErrorIs(t, err, rwulock.ErrNotHeld)
			}
		}
		require.False(t, f.free(rwulock.Write, "a"))
		require.NoError(t, next.Unlock())
	}

	keeper := proctest.Must(f.Lock(bg, rwulock.Read, "a"))
	for range 2000 {
		h := proctest.Must(f.Lock(bg, rwulock.Read, "a"))
		racing := async(h.Unlock)
		require.NotEqual(t, h.Unlock() == nil, <-racing == nil)
	}
	require.NoError(t, keeper.Unlock())
	f.requireIdle()
}

func TestDoUnlocksWhateverHappens(t *testing.T) {
	f := newFixture(t, Config{})
	a := []string{"a"}
	require.Panics(t, func() { _ = f.Do(bg, rwulock.Write, a, func(Hold) error { panic("boom") }) })
	require.NoError(t, f.Do(bg, rwulock.Update, a, func(h Hold) error { return h.Upgrade(bg) }))
	f.requireIdle()
	require.ErrorIs(t, f.Do(bg, rwulock.Write, a, func(h Hold) error {
		require.NoError(t, h.Unlock())
		_, err := f.Lock(bg, rwulock.Write, "a")
		return err
	}), rwulock.ErrNotHeld)
	require.False(t, f.free(rwulock.Read, "a"))
}

func TestAMarkStaysWithItsName(t *testing.T) {
	f := newFixture(t, Config{})
	f.holder(rwulock.Write, "alice").Kill()
	f.holder(rwulock.Read, "bob").Kill()
	require.NoError(t, f.Do(bg, rwulock.Write, []string{"bob"}, noWork))
	require.NoError(t, churn(f.Table))
	require.NoError(t, f.Repair(bg, "user103", nothing))
	_, err := f.Lock(bg, rwulock.Read, "alice")
	require.ErrorIs(t, err, ErrInconsistent)

	require.NoError(t, f.Close())
	for _, path := range []string{f.path, copyOf(t, f.path)} {
		again := proctest.Must(Open(bg, path))
		_, _, err = again.TryLock(rwulock.Read, "alice")
		require.ErrorIs(t, err, ErrInconsistent)
		require.NoError(t, errors.Join(again.Repair(bg, "alice", nothing), again.Do(bg, rwulock.Read, []string{"alice"}, noWork), again.Close()))
	}
}

func TestACopyMarksTheNamesThatWereBeingWritten(t *testing.T) {
	f := newFixture(t, Config{})
	f.holder(rwulock.Write, "written")
	f.holder(rwulock.Read, "read")
	copied := proctest.Must(Open(bg, copyOf(t, f.path)))
	defer copied.Close()
	all := proctest.Must(copied.Status())
	require.Equal(t, []Status{{Index: all[0].Index, Name: "written", Inconsistent: true}}, all)
}

func TestRepairFunction(t *testing.T) {
	var f *fixture
	var repaired []string
	var outcome func() error
	f = newFixture(t, Config{Groups: testConfig.Groups, Repair: func(_ context.Context, name string) error {
		require.True(t, slices.ContainsFunc(proctest.Must(f.Status()), func(s Status) bool { return s.Inconsistent && s.State.WriteLocked() }))
		repaired = append(repaired, name)
		return outcome()
	}})
	f.holder(rwulock.Write, "alice").Kill()
	broken := errors.New("still broken")
	outcome = func() error { return broken }
	_, err := f.Lock(bg, rwulock.Read, "alice")
	require.ErrorIs(t, err, broken)
	require.ErrorIs(t, err, ErrInconsistent)
	outcome = func() error { panic("boom") }
	require.Panics(t, func() { _, _ = f.Lock(bg, rwulock.Read, "aaron", "alice") })

	outcome = nothing
	require.NoError(t, f.Recover(bg))
	h, ok, err := f.TryLock(rwulock.Read, "alice")
	require.True(t, ok, err)
	require.Equal(t, rwulock.Read, h.Mode())
	require.True(t, f.free(rwulock.Update, "alice"))
	require.NoError(t, h.Unlock())

	dead := f.puppet("fair")
	do(t, dead, "update")
	dead.Kill()
	require.NoError(t, f.lock("fair").Write(bg, nothing))
	require.Equal(t, []string{"alice", "alice", "alice", "fair[0]"}, repaired)
	require.NoError(t, f.Recover(bg)) // a recovery wakes the waiters before it frees the records
	f.requireIdle()
}

func TestACrowdRepairsOnce(t *testing.T) {
	const crowd = 50
	var repairs atomic.Int32
	f := newFixture(t, Config{Repair: func(context.Context, string) error { repairs.Add(1); return nil }})
	dead := f.holder(rwulock.Write, "a")
	var readers sync.WaitGroup
	for range crowd { // each keeps its hold, so none may go on waiting for the write lock
		readers.Go(func() { proctest.Must(f.Lock(bg, rwulock.Read, "a")) })
	}
	proctest.Until(t, "all wait", func() bool { return len(proctest.Must(f.Status())[0].Waiters) == crowd })
	dead.Kill()
	readers.Wait()
	require.EqualValues(t, 1, repairs.Load())
}

func TestNamesTakeRoomOnlyWhileInUse(t *testing.T) {
	f := newFixture(t, Config{})
	require.NoError(t, churn(f.Table))
	require.Less(t, f.size(), int64(1<<20))

	early := proctest.Must(Open(bg, f.path)) // which has to follow the growth
	defer early.Close()
	var names []string
	for i := range 10_000 {
		names = append(names, "held "+strconv.Itoa(i))
	}
	h := proctest.Must(f.Lock(bg, rwulock.Write, names...))
	for _, name := range []string{names[0], names[5000], names[9999]} {
		_, ok, err := early.TryLock(rwulock.Read, name)
		require.False(t, ok || err != nil)
	}
	require.Len(t, proctest.Must(early.Status()), len(names))
	require.NoError(t, h.Unlock())
	grown := f.size()
	require.NoError(t, churn(f.Table))
	require.Equal(t, grown, f.size())
	f.requireIdle()
}

// Names keep losing their locks to others here, and being bound again by two at once.
func TestNamesExcludeWhileTheyAreRebound(t *testing.T) {
	f := newFixture(t, Config{})
	const names = 8000
	var counts [names]int
	var workers sync.WaitGroup
	for worker := range 4 {
		table := proctest.Must(Open(bg, f.path))
		defer table.Close()
		workers.Go(func() {
			for i := range 3 * names {
				assert.NoError(t, table.Do(bg, rwulock.Write, []string{strconv.Itoa(i % names)}, func(Hold) error { counts[i%names]++; return nil }))
				h, ok, err := table.TryLock(rwulock.Write, fmt.Sprint("only of ", worker, i%300))
				if assert.True(t, ok, "a try for a name that nobody else wants failed: %v", err) {
					assert.NoError(t, h.Unlock())
				}
			}
		})
	}
	workers.Wait()
	for i, n := range counts {
		require.Equal(t, 4*3, n, i)
	}
}

// For the race detector, nothing but its name orders the two uses of each count. Another process
// moves the names to other words in between. In about half of all tables, chance orders them too.
func TestANameOrdersItsHoldersWhereverItIsBound(t *testing.T) {
	for range 8 {
		t.Run("", countAcrossARebinding)
	}
}

func countAcrossARebinding(t *testing.T) {
	f := newFixture(t, testConfig)
	names := make([]string, 64)
	for i := range names {
		names[i] = strconv.Itoa(i)
	}
	counts := make([]int, len(names))
	count := func(table *Table, i int) {
		proctest.Must(0, table.Do(bg, rwulock.Write, names[i:i+1], func(Hold) error { counts[i]++; return nil }))
	}
	other, done := proctest.Must(Open(bg, f.path)), f.word("open", 0)
	defer other.Close()
	go func() {
		for i := range names {
			count(other, i)
		}
		proctest.Must(0, done.RegisterWait())
	}()
	proctest.Until(t, "the first round is over", func() bool { return done.State().Waiters() == 1 })
	require.NoError(t, proctest.Start(t, "rebinder", append([]string{f.path}, names...)...).Wait())
	for i := range names {
		count(f.Table, i)
		require.Equal(t, 2, counts[i])
	}
}

func TestUncontendedHoldsAllocateNothing(t *testing.T) {
	f := newFixture(t, testConfig)
	require.Zero(t, testing.AllocsPerRun(100, func() {
		h, _ := f.Lock(bg, rwulock.Write, "alice")
		g, _ := f.At("fair", 1).Lock(bg, rwulock.Update)
		_ = errors.Join(h.Unlock(), g.Upgrade(bg), g.Unlock(), f.Do(bg, rwulock.Read, []string{"bob"}, noWork))
	}))
	require.Zero(t, f.Stats()[""])
}
