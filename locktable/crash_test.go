package locktable

import (
	"errors"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

func TestDeadReaderNeedsNoAttention(t *testing.T) {
	eachWay(t, allGroups, func(t *testing.T, f *fixture, group string) {
		dead, living, writer := f.puppet(group), f.lock(group), f.lock(group)
		do(t, dead, "read")
		require.NoError(t, living.ReadLock(bg))
		done := async(func() error { return writer.Write(bg, nothing) })
		f.untilWaiting(group, 1)
		dead.Kill()
		proctest.Until(t, "only the living reader is left", func() bool { return living.State().Readers() == 1 })
		require.NoError(t, living.ReadUnlock())
		require.NoError(t, <-done)
		require.NoError(t, f.Recover(bg))
		f.requireIdle()
		require.EqualValues(t, 1, f.Stats()[group].Recovered)
	})
}

func TestDeadWaiterNeedsNoAttention(t *testing.T) {
	eachWay(t, allGroups, func(t *testing.T, f *fixture, group string) {
		reader, dead := f.lock(group), f.puppet(group)
		require.NoError(t, reader.ReadLock(bg))
		dead.Tell("write")
		f.untilInsisting(group)
		proctest.Until(t, "it has settled", func() bool { return group != "open" || len(f.status(group).Waiters) == reader.State().Waiters() })
		dead.Kill()
		require.NoError(t, f.lock(group).Update(bg, nothing))
		require.NoError(t, errors.Join(reader.ReadUnlock(), f.Recover(bg)))
		f.requireIdle()
	})
}

func TestDeadWriterOrUpdaterIsAnnounced(t *testing.T) {
	for name, calls := range map[string][]string{"write": {"write"}, "update": {"update"}, "upgraded": {"update", "upgrade"}} {
		for _, group := range closedGroups {
			t.Run(group+"/"+name, func(t *testing.T) {
				f := newFixture(t, testConfig)
				dead, waiting, l := f.puppet(group), f.lock(group), f.lock(group)
				do(t, dead, calls...)
				done := async(func() error { return waiting.UpdateLock(bg) })
				f.untilWaiting(group, 1)
				dead.Kill()
				require.ErrorIs(t, <-done, ErrInconsistent)
				require.NoError(t, f.Recover(bg)) // a recovery wakes the waiters before it frees the records

				broken := errors.New("still broken")
				require.ErrorIs(t, l.Repair(bg, func() error { return broken }), broken)
				for _, mode := range modes {
					require.ErrorIs(t, acquireOf(l, mode)(bg), ErrInconsistent)
				}
				_, err := l.TryReadLock()
				require.ErrorIs(t, err, ErrInconsistent)
				require.Equal(t, Status{Group: group, Inconsistent: true}, f.status(group))
				require.NoError(t, proctest.Must(l.owner.LockAt(group, 1)).Write(bg, nothing))

				require.NoError(t, l.Repair(bg, func() error {
					require.True(t, l.State().WriteLocked())
					return nil
				}))
				require.NoError(t, l.Read(bg, nothing))
				f.requireIdle()
			})
		}
	}
}

func TestDeathInMidUpgrade(t *testing.T) {
	f := newFixture(t, testConfig)
	reader, dead := f.lock("fair"), f.puppet("fair")
	require.NoError(t, reader.ReadLock(bg))
	do(t, dead, "update")
	dead.Tell("upgrade")
	f.untilWaiting("fair", 1)
	dead.Kill()
	require.ErrorIs(t, f.lock("fair").ReadLock(bg), ErrInconsistent)
	_, err := reader.TryUpgradeReadToWrite()
	require.ErrorIs(t, err, ErrInconsistent)
	require.Equal(t, rwulock.State(1), reader.State())
	require.NoError(t, reader.ReadUnlock())
}

// None of these ever sleeps, which is when the others look for the dead.
func TestTriesAndReadersNoticeADeadUpdater(t *testing.T) {
	for _, call := range []func(*Lock) error{
		func(l *Lock) error { _, err := l.TryWriteLock(); return err },
		func(l *Lock) error { return l.Read(bg, nothing) },
		func(l *Lock) error { l.owner.SetLimit(timeout.Attempts(1)); return l.WriteLock(bg) },
	} {
		f := newFixture(t, testConfig)
		dead, l := f.puppet("barging"), f.lock("barging")
		do(t, dead, "update")
		dead.Kill()
		proctest.Until(t, "the death is announced", func() bool { return errors.Is(call(l), ErrInconsistent) })
	}
}

func TestOtherClosesOfTheFileDoNotKillAHolder(t *testing.T) {
	f := newFixture(t, testConfig)
	holder := f.puppet("barging")
	do(t, holder, "write", "reopen")
	require.NoError(t, f.Recover(bg))
	requireTry(t, false, f.lock("barging").TryReadLock)
	do(t, holder, "-write")
}

func TestDeadWriterAmongOutsidersIsLeftToTheCaller(t *testing.T) {
	f := newFixture(t, testConfig)
	dead, l := f.puppet("open"), f.lock("open")
	do(t, dead, "write")
	dead.Kill()
	require.NoError(t, f.Recover(bg))
	status := f.status("open")
	require.Equal(t, Status{Group: "open", State: 1 << 31, Suspects: []Party{{dead.Cmd.Process.Pid, rwulock.Write, true}}}, status)
	l.owner.SetLimit(timeout.Attempts(2))
	require.ErrorContains(t, l.ReadLock(bg), "died and may have left this")

	requireTry(t, false, func() (bool, error) { return f.Force(bg, "open", 0, 1, 0) })
	require.Equal(t, status, f.status("open"))
	requireTry(t, true, func() (bool, error) { return f.Force(bg, "open", 0, status.State, 0) })
	require.Equal(t, Status{Group: "open", Inconsistent: true}, f.status("open"))
}

func TestForceSparesLivingOwners(t *testing.T) {
	f := newFixture(t, testConfig)
	l := f.lock("open")
	require.NoError(t, l.ReadLock(bg))
	proctest.Must(f.word("open", 0).CompareAndSwap(1, 1<<32+3)) // a wait and two reads of dead outsiders
	_, err := f.Force(bg, "open", 0, l.State(), 3)
	require.ErrorIs(t, err, rwulock.ErrNotHeld)
	requireTry(t, true, func() (bool, error) { return f.Force(bg, "open", 0, l.State(), 1<<32) })
	require.Equal(t, rwulock.State(1<<32|1), l.State())
	requireTry(t, true, func() (bool, error) { return f.Force(bg, "open", 0, l.State(), 0) })
	require.NoError(t, l.ReadUnlock())
	f.requireIdle()
}

func requireAllMarked(t *testing.T, path string) {
	t.Helper()
	table := proctest.Must(Open(bg, path))
	defer table.Close()
	all := proctest.Must(table.Status())
	require.Len(t, all, 12)
	for _, s := range all {
		require.Equal(t, Status{Group: s.Group, Index: s.Index, Inconsistent: true}, s)
	}
	o := proctest.Must(table.NewOwner())
	defer o.Close()
	require.NoError(t, proctest.Must(o.LockAt("fair", 0)).Repair(bg, nothing))
}

func copyOf(t *testing.T, path string) string {
	t.Helper()
	copied := filepath.Join(t.TempDir(), "copy") // Windows would not overwrite one that is still mapped
	require.NoError(t, os.WriteFile(copied, proctest.Must(os.ReadFile(path)), 0o600))
	return copied
}

func TestCopyOfATableInUse(t *testing.T) {
	f := newFixture(t, testConfig)
	requireAllMarked(t, copyOf(t, f.path)) // even with nothing held just then

	do(t, f.puppet("barging"), "write")
	do(t, f.puppet("fair"), "read")
	f.puppet("fair").Tell("write")
	f.untilWaiting("fair", 1)
	requireAllMarked(t, copyOf(t, f.path))
}

func requireOpensIdle(t *testing.T, path string) {
	t.Helper()
	table := proctest.Must(Open(bg, path))
	require.Empty(t, proctest.Must(table.Status()))
	require.NoError(t, table.Close())
}

func TestRestartOfTheMachine(t *testing.T) {
	was := engine.Boot
	defer func() { engine.Boot = was }()
	f := newFixture(t, testConfig)
	f.owner() // an idle owner that is never closed does not keep the table in use
	require.NoError(t, f.Close())
	requireOpensIdle(t, copyOf(t, f.path))
	engine.Boot = func() string { return "second" }
	requireOpensIdle(t, f.path)

	engine.Boot = was
	f = newFixture(t, testConfig)
	require.NoError(t, f.Close())
	dead := f.puppet("fair")
	do(t, dead, "read")
	dead.Kill()
	engine.Boot = func() string { return "second" }
	requireAllMarked(t, f.path)
}

func TestAllKilledIsNotARestart(t *testing.T) {
	if engine.Boot() == "" {
		t.Skip("this system cannot tell the two apart")
	}
	f := newFixture(t, testConfig)
	require.NoError(t, f.Close())
	reader, writer := f.puppet("fair"), f.puppet("barging")
	do(t, reader, "read")
	do(t, writer, "write")
	reader.Kill()
	writer.Kill()

	before := proctest.Must(os.ReadFile(f.path))
	view := proctest.Must(OpenReadOnly(f.path))
	defer view.Close()
	require.Equal(t, []Status{
		{Group: "barging", State: 1 << 31, Holders: []Party{{writer.Cmd.Process.Pid, rwulock.Write, true}}},
		{Group: "fair", State: 1, Holders: []Party{{reader.Cmd.Process.Pid, rwulock.Read, true}}},
	}, proctest.Must(view.Status()))
	_, err := view.NewOwner()
	require.ErrorIs(t, err, offheap.ErrReadOnly)
	require.Equal(t, before, proctest.Must(os.ReadFile(f.path)))

	require.NoError(t, proctest.Must(Open(bg, f.path)).Close())
	require.Equal(t, []Status{{Group: "barging", Inconsistent: true}}, proctest.Must(view.Status()))
}

func TestRecoveryFinishesAmongPollers(t *testing.T) {
	f := newFixture(t, testConfig)
	dead, ref := f.puppet("barging"), f.At("barging", 0)
	do(t, dead, "read")
	var stop atomic.Bool
	var pollers sync.WaitGroup
	defer pollers.Wait()
	defer stop.Store(true)
	for range 20 {
		pollers.Go(func() {
			for !stop.Load() {
				if h, ok, _ := ref.TryLock(rwulock.Read); ok {
					proctest.Must(0, h.Unlock())
				}
			}
		})
	}
	dead.Kill()
	require.NoError(t, f.Recover(bg))
}
