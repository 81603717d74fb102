package locktable

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

var (
	bg    = context.Background()
	roles = map[string]proctest.Role{"puppet": puppet}
)

const pollVariable = "SEGLOCK_TEST_POLL"

func TestMain(m *testing.M) {
	engine.UseFutex = engine.UseFutex && os.Getenv(pollVariable) == ""
	proctest.Main(m, roles)
}

var testConfig = Config{Owners: 32, Groups: []Group{
	{Name: "barging", Locks: 4},
	{Name: "fair", Locks: 4, Order: Fair},
	{Name: "open", Locks: 4, Outsiders: true},
}}

// A fixture is a table that must be clean again when the test ends.
type fixture struct {
	*Table
	t    *testing.T
	path string
	raw  func() *offheap.File
}

func newFixture(t *testing.T, c Config) *fixture {
	t.Helper()
	f := &fixture{t: t, path: filepath.Join(t.TempDir(), "locks")}
	var err error
	f.Table, err = Create(bg, f.path, c)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, f.Close()) })
	f.raw = sync.OnceValue(func() *offheap.File {
		file := proctest.Must(offheap.Open(f.path))
		t.Cleanup(func() { require.NoError(t, file.Close()) })
		return file
	})
	return f
}

// eachWay runs a test with the futex and with polling, in its children too.
func eachWay(t *testing.T, groups []string, test func(t *testing.T, f *fixture, group string)) {
	for _, group := range groups {
		t.Run(group, func(t *testing.T) { test(t, newFixture(t, testConfig), group) })
		t.Run(group+"/polling", func(t *testing.T) {
			t.Setenv(pollVariable, "1")
			was := engine.UseFutex
			t.Cleanup(func() { engine.UseFutex = was })
			engine.UseFutex = false
			test(t, newFixture(t, testConfig), group)
		})
	}
}

var (
	closedGroups = []string{"barging", "fair"}
	allGroups    = []string{"barging", "fair", "open"}
)

func (f *fixture) owner() *Owner {
	f.t.Helper()
	o, err := f.NewOwner()
	require.NoError(f.t, err)
	f.t.Cleanup(func() { require.NoError(f.t, o.Close()) })
	return o
}

// lock returns the group's first lock, for a new owner.
func (f *fixture) lock(group string) *Lock {
	f.t.Helper()
	return proctest.Must(f.owner().LockAt(group, 0))
}

func (f *fixture) status(group string) Status {
	f.t.Helper()
	all, err := f.Status()
	require.NoError(f.t, err)
	if i := slices.IndexFunc(all, func(s Status) bool { return s.Group == group && s.Index == 0 }); i >= 0 {
		return all[i]
	}
	return Status{}
}

func (f *fixture) untilWaiting(group string, n int) {
	f.t.Helper()
	proctest.Until(f.t, fmt.Sprint(n, " are in the queue"), func() bool { return len(f.status(group).Waiters) == n })
}

func (f *fixture) untilInsisting(group string) {
	f.t.Helper()
	gate := f.lineOf(group) + 8
	proctest.Until(f.t, "a waiter insists", func() bool {
		return len(f.status(group).Waiters) > 0 && proctest.Must(f.raw().StateAt(gate)) != 0
	})
}

// lineOf returns where the line of a group's first lock lies, by the documented format.
func (f *fixture) lineOf(group string) int64 {
	groups := f.Config().Groups
	at := int64(4096 + len(groups)*(128+64))
	for _, g := range groups[:slices.IndexFunc(groups, func(g Group) bool { return g.Name == group })] {
		at += 64 * int64(g.Locks)
	}
	return at
}

// word returns the word of a group's lock as an outsider has it.
func (f *fixture) word(group string, index int64) *rwulock.Lock {
	return proctest.Must(rwulock.At(f.raw().Bytes(), f.lineOf(group)+64*index))
}

func (f *fixture) requireIdle() {
	f.t.Helper()
	all, err := f.Status()
	require.NoError(f.t, err)
	require.Empty(f.t, all)
}

// puppet starts a process that calls the methods it is told on the group's first lock.
func (f *fixture) puppet(group string) *proctest.Child {
	f.t.Helper()
	c := proctest.Start(f.t, "puppet", f.path, group, "0")
	c.Expect("ready")
	return c
}

func do(t *testing.T, c *proctest.Child, calls ...string) {
	t.Helper()
	for _, call := range calls {
		require.Equal(t, "ok", c.Ask(call), call)
	}
}

var extraCalls = map[string]func(*Table) error{}

func puppet(args []string) error {
	t := proctest.Must(Open(bg, args[0]))
	l := proctest.Must(proctest.Must(t.NewOwner()).LockAt(args[1], proctest.Must(strconv.Atoi(args[2]))))
	calls := map[string]func() error{
		"read": func() error { return l.ReadLock(bg) }, "-read": l.ReadUnlock,
		"update": func() error { return l.UpdateLock(bg) }, "-update": l.UpdateUnlock,
		"write": func() error { return l.WriteLock(bg) }, "-write": l.WriteUnlock,
		"upgrade": func() error { return l.Upgrade(bg) },
		"reopen": func() error {
			file, err := os.OpenFile(args[0], os.O_RDWR, 0)
			return errors.Join(err, file.Close(), proctest.Must(Open(bg, args[0])).Close())
		},
	}
	for name, call := range extraCalls {
		calls[name] = func() error { return call(t) }
	}
	for fmt.Println("ready"); ; {
		if err := calls[proctest.Hear()](); err != nil {
			fmt.Println(strings.ReplaceAll(err.Error(), "\n", "; "))
		} else {
			fmt.Println("ok")
		}
	}
}

func async(fn func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- fn() }()
	return done
}

func acquireOf(l *Lock, mode rwulock.Mode) func(context.Context) error {
	return map[rwulock.Mode]func(context.Context) error{rwulock.Read: l.ReadLock, rwulock.Update: l.UpdateLock, rwulock.Write: l.WriteLock}[mode]
}

func requireTry(t *testing.T, want bool, try func() (bool, error)) {
	t.Helper()
	got, err := try()
	require.NoError(t, err)
	require.Equal(t, want, got)
}

func nothing() error { return nil }
