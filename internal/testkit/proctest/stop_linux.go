package proctest

import (
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// Stop suspends the child, and returns when all its threads stand still.
func (c *Child) Stop() {
	c.t.Helper()
	require.NoError(c.t, c.Cmd.Process.Signal(unix.SIGSTOP))
	Until(c.t, "the child has stopped", func() bool {
		var status unix.WaitStatus
		pid, _ := unix.Wait4(c.Cmd.Process.Pid, &status, unix.WUNTRACED|unix.WNOHANG, nil)
		return pid > 0 && status.Stopped()
	})
}

// Continue undoes Stop.
func (c *Child) Continue() {
	c.t.Helper()
	require.NoError(c.t, c.Cmd.Process.Signal(unix.SIGCONT))
}
