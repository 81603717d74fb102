package locktable

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/timeout"
)

func init() {
	spawn := func(t *Table, inherit bool) (err error) {
		cmd := exec.Command("sleep", "60")
		if inherit {
			err = t.Inherit(cmd)
		}
		if err == nil {
			err = cmd.Start()
			fmt.Println(cmd.Process.Pid)
		}
		return err
	}
	extraCalls["spawn"] = func(t *Table) error { return spawn(t, false) }
	extraCalls["spawn heir"] = func(t *Table) error { return spawn(t, true) }
}

func requireStillHeld(t *testing.T, f *fixture, group string) {
	t.Helper()
	l := f.lock(group)
	l.owner.SetLimit(timeout.After(150 * time.Millisecond)) // longer than any recovery takes
	require.ErrorIs(t, l.WriteLock(bg), timeout.ErrExpired)
	require.NoError(t, f.Recover(bg))
	require.False(t, f.status(group).Holders[0].Dead)
}

func TestStoppedHolderKeepsItsLock(t *testing.T) {
	f := newFixture(t, testConfig)
	holder := f.puppet("barging")
	do(t, holder, "write")
	holder.Stop()
	requireStillHeld(t, f, "barging")
	holder.Continue()
	do(t, holder, "-write")
	f.requireIdle()
}

func TestStoppedWaiterDoesNotHoldUpBarging(t *testing.T) {
	f := newFixture(t, testConfig)
	holder, stopped := f.lock("barging"), f.puppet("barging")
	require.NoError(t, holder.WriteLock(bg))
	stopped.Tell("read")
	f.untilInsisting("barging")
	stopped.Stop()
	require.NoError(t, holder.WriteUnlock())
	require.NoError(t, holder.Write(bg, nothing))
	stopped.Continue()
	stopped.Expect("ok")
}

func TestPIDNamespaces(t *testing.T) {
	f := newFixture(t, testConfig)
	first := func() *proctest.Child {
		cmd := proctest.Command("puppet", f.path, "barging", "0")
		cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
		if os.Getuid() != 0 {
			cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		}
		probe := exec.Command("true")
		probe.SysProcAttr = cmd.SysProcAttr
		if err := probe.Run(); err != nil {
			t.Skipf("this user may not make a PID namespace: %v", err)
		}
		c := proctest.Run(t, cmd)
		c.Expect("ready")
		return c
	}
	holder, waiter := first(), first()
	do(t, holder, "read")
	waiter.Tell("write")
	f.untilWaiting("barging", 1)
	requireStillHeld(t, f, "barging")
	status := f.status("barging")
	require.Equal(t, []int{1, 1}, []int{status.Holders[0].PID, status.Waiters[0].PID})
	// The survivor has the pid of the dead.
	holder.Kill()
	waiter.Expect("ok")
}

func TestChildKeepsHoldsAliveOnlyIfAskedTo(t *testing.T) {
	for _, call := range []string{"spawn", "spawn heir"} {
		f := newFixture(t, testConfig)
		parent := f.puppet("fair")
		do(t, parent, "read")
		child := proctest.Must(os.FindProcess(proctest.Must(strconv.Atoi(parent.Ask(call)))))
		t.Cleanup(func() { _ = child.Kill() })
		parent.Expect("ok")
		parent.Kill()
		if call == "spawn heir" {
			requireStillHeld(t, f, "fair")
			require.NoError(t, child.Kill())
		}
		require.NoError(t, f.lock("fair").Write(bg, nothing))
	}
}
