package locktable

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

// A mark stops a service, so there must be none where nothing can have been written.

func init() {
	roles["several"] = func(args []string) error {
		t := proctest.Must(Open(bg, args[0]))
		o := proctest.Must(t.NewOwner())
		take := map[string]func() error{
			"names": func() error { _, err := t.Lock(bg, rwulock.Write, "a", "b"); return err },
			"refs":  func() error { _, err := t.At("barging", 0).Lock(bg, rwulock.Update, t.At("barging", 1)); return err },
			"owner": func() error {
				both := []Request{{proctest.Must(o.LockAt("barging", 0)), rwulock.Write}, {proctest.Must(o.LockAt("barging", 1)), rwulock.Write}}
				return o.Hold(bg, both, func() error { fmt.Println("held"); proctest.Hear(); return nil })
			},
			"update a": func() error { _, err := t.Lock(bg, rwulock.Update, "a"); return err },
		}
		proctest.Must(0, take[args[1]]())
		fmt.Println("held")
		proctest.Hear()
		return nil
	}
}

func (f *fixture) marks() (n int) {
	require.NoError(f.t, f.Recover(bg))
	for _, s := range proctest.Must(f.Status()) {
		if s.Inconsistent {
			n++
		}
	}
	return n
}

func TestOnlyAHoldThatWasHandedOutIsMarked(t *testing.T) {
	for _, way := range []string{"names", "refs", "owner"} {
		f := newFixture(t, testConfig)
		second := []Hold{proctest.Must(f.Lock(bg, rwulock.Write, "b")), proctest.Must(f.At("barging", 1).Lock(bg, rwulock.Write))}
		waiter := proctest.Start(t, "several", f.path, way)
		proctest.Until(t, "it has the first, and waits for the second", func() bool {
			return slices.ContainsFunc(proctest.Must(f.Status()), func(s Status) bool { return len(s.Waiters) > 0 })
		})
		waiter.Kill()
		require.Zero(t, f.marks(), way)

		require.NoError(t, errors.Join(second[0].Unlock(), second[1].Unlock()))
		holder := proctest.Start(t, "several", f.path, way)
		holder.Expect("held")
		holder.Kill()
		require.Equal(t, 2, f.marks(), way)
	}
}

func killIdleUser(t *testing.T) (path string) {
	f := newFixture(t, testConfig)
	require.NoError(t, f.Close())
	f.puppet("fair").Kill()
	return f.path
}

func TestABootWithoutANameIsToldByTheClocks(t *testing.T) {
	boot, uptime := engine.Boot, engine.Uptime
	defer func() { engine.Boot, engine.Uptime = boot, uptime }()
	path := killIdleUser(t)
	engine.Boot = func() string { return "" }
	requireOpensIdle(t, path)

	for _, shift := range []time.Duration{-time.Minute, time.Minute} {
		path = killIdleUser(t)
		engine.Uptime = func() time.Duration { return uptime() + shift }
		requireAllMarked(t, path)
		engine.Uptime = uptime
	}
}

func TestFewDescriptorsMarkNothing(t *testing.T) {
	var usual syscall.Rlimit
	require.NoError(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &usual))
	opened := 0
	for spare := range 6 {
		path := killIdleUser(t)
		require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 256, Max: usual.Max}))
		var fillers []*os.File
		for f, err := os.Open(os.DevNull); err == nil; f, err = os.Open(os.DevNull) {
			fillers = append(fillers, f)
		}
		for _, f := range fillers[:spare] {
			f.Close()
		}
		table, err := Open(bg, path)
		for _, f := range fillers[spare:] {
			f.Close()
		}
		require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &usual))
		if err != nil {
			require.ErrorIs(t, err, syscall.EMFILE)
			continue
		}
		opened++
		require.Empty(t, proctest.Must(table.Status()), "with %d to spare", spare)
		require.NoError(t, table.Close())
	}
	require.Positive(t, opened)
}

func TestATryDoesNotWaitForARepair(t *testing.T) {
	f := newFixture(t, Config{Repair: func(context.Context, string) error { return nil }})
	proctest.Must(f.Lock(bg, rwulock.Read, "a"))
	updater := proctest.Start(t, "several", f.path, "update a")
	updater.Expect("held")
	updater.Kill()
	require.Equal(t, 1, f.marks())
	// At 200 ms each, these would outlast the test's patience.
	tries := 0
	proctest.Until(t, "all tries have failed", func() bool {
		_, ok, err := f.TryLock(rwulock.Read, "a")
		require.True(t, !ok && err == nil)
		tries++
		return tries == 1000
	})
}

func TestAPanicInARepairReleasesAll(t *testing.T) {
	f := newFixture(t, Config{Groups: testConfig.Groups, Repair: func(context.Context, string) error { panic("in repair") }})
	dead := f.puppet("fair")
	do(t, dead, "write")
	dead.Kill()
	both := []Request{{proctest.Must(f.owner().LockAt("barging", 0)), rwulock.Write}}
	o := both[0].Lock.owner
	both = append(both, Request{proctest.Must(o.LockAt("fair", 0)), rwulock.Write})
	require.Panics(t, func() { _ = o.Hold(bg, both, nothing) })
	require.Equal(t, []Status{{Group: "fair", Inconsistent: true}}, proctest.Must(f.Status()))
}
