package locktable

import (
	"context"
	"errors"
	"os"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/race"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

func TestRefsAreTheLocksThatOwnersHave(t *testing.T) {
	f := newFixture(t, testConfig)
	o, key := f.owner(), []byte("alice")
	owned := proctest.Must(o.LockFor("barging", key))
	require.Equal(t, owned.String(), f.For("barging", key).String())
	require.NoError(t, owned.ReadLock(bg))

	_, ok, err := f.At("fair", 3).TryLock(rwulock.Write, f.For("barging", key))
	require.False(t, ok || err != nil)
	require.NoError(t, owned.ReadUnlock())
	f.requireIdle()
	h := proctest.Must(f.At("fair", 3).Lock(bg, rwulock.Write, f.For("barging", key), f.At("fair", 3)))
	requireTry(t, false, owned.TryReadLock)
	require.NoError(t, h.Unlock())
	f.requireIdle()
}

func TestBadRefsSayWhy(t *testing.T) {
	f, other := newFixture(t, testConfig), newFixture(t, testConfig)
	good := f.At("fair", 0)
	for cause, bad := range map[string]Ref{
		ErrNoGroup.Error(): f.For("nope", nil), "which has 4": f.At("fair", 4), "zero": {}, "is no field": f.Of(new(rwulock.Lock)),
	} {
		require.ErrorContains(t, bad.Do(bg, rwulock.Read, noWork), cause)
		_, err := good.Lock(bg, rwulock.Read, bad)
		require.ErrorContains(t, err, cause)
	}
	_, err := good.Lock(bg, rwulock.Read, other.At("fair", 1))
	require.ErrorContains(t, err, "another table")
	require.ErrorContains(t, good.Do(bg, 7, noWork), "no valid mode")
	f.requireIdle()

	view := proctest.Must(OpenReadOnly(f.path))
	defer view.Close()
	require.ErrorIs(t, view.At("fair", 0).Do(bg, rwulock.Read, noWork), offheap.ErrReadOnly)
	require.NoError(t, f.Do(bg, rwulock.Read, []string{"a"}, noWork))
	require.Empty(t, proctest.Must(view.Status()))
	require.ErrorIs(t, view.Do(bg, rwulock.Read, []string{"a"}, noWork), offheap.ErrReadOnly)
}

func TestGroupsAreAddedWhileTheTableIsInUse(t *testing.T) {
	old := Config{Groups: testConfig.Groups[:1]}
	f := newFixture(t, old)
	holder := f.puppet("barging")
	do(t, holder, "write")
	require.NoError(t, f.Do(bg, rwulock.Read, []string{"so that names lie between the groups"}, noWork))

	next := proctest.Must(Create(bg, f.path, Config{Groups: []Group{testConfig.Groups[2], testConfig.Groups[0], testConfig.Groups[1]}}))
	defer next.Close()
	_, ok, err := next.At("barging", 0).TryLock(rwulock.Read)
	require.False(t, ok || err != nil)

	// The earlier processes find the new groups, and recover on them.
	dead := f.puppet("fair")
	do(t, dead, "write")
	dead.Kill()
	require.ErrorIs(t, f.At("fair", 0).Do(bg, rwulock.Read, noWork), ErrInconsistent)
	require.NoError(t, f.At("open", 2).Do(bg, rwulock.Write, func(Hold) error {
		require.True(t, proctest.Must(f.raw().StateAt(proctest.Must(next.Offset("open", 2)))).WriteLocked())
		return nil
	}))

	again := proctest.Must(Create(bg, f.path, old))
	defer again.Close()
	require.ElementsMatch(t, testConfig.Groups, again.Config().Groups)
	_, err = Create(bg, f.path, Config{Groups: []Group{{Name: "fair", Locks: 5, Order: Fair}}})
	require.ErrorIs(t, err, ErrMismatch)
	_, err = Create(bg, f.path, Config{Groups: []Group{{Name: "huge", Locks: 1 << 20}}})
	require.ErrorContains(t, err, "up to 1048576 in all")
}

func TestASideTableOfManySegmentsIsSmall(t *testing.T) {
	foreign := fileWith(t, make([]byte, 4096*64))
	table := proctest.Must(Beside(bg, foreign, Config{Groups: []Group{{Name: "segments", Locks: 4096, Stride: 64}}}))
	defer table.Close()
	require.Less(t, proctest.Must(os.Stat(foreign+".seglock")).Size(), int64(1<<20))
}

func TestACrowdIsNotRefusedAndLeavesOtherLocksAlone(t *testing.T) {
	n := 20_000
	if race.Enabled { // where a goroutine costs far more
		n = 2000
	}
	f := newFixture(t, testConfig)
	holder := f.holder(rwulock.Write, "hot")
	ctx, cancel := context.WithCancel(bg)
	var served, cancelled sync.WaitGroup
	count := 0
	for i := range n {
		if i%2 == 0 {
			served.Go(func() {
				assert.NoError(t, f.Do(bg, rwulock.Write, []string{"hot"}, func(Hold) error { count++; return nil }))
			})
		} else {
			cancelled.Go(func() { assert.ErrorIs(t, f.Do(ctx, rwulock.Read, []string{"hot"}, noWork), context.Canceled) })
		}
	}
	proctest.Until(t, "all wait", func() bool { return len(proctest.Must(f.Status())[0].Waiters) == n })
	require.True(t, f.free(rwulock.Write, "cold"))
	do(t, f.puppet("fair"), "write", "-write")
	cancel()
	cancelled.Wait()
	holder.Tell("go")
	served.Wait()
	require.Equal(t, n/2, count)
	require.NoError(t, errors.Join(holder.Wait(), f.Recover(bg)))
	f.requireIdle()
}
