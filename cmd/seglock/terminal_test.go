//go:build linux

package main

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/seglock/seglock/internal/testkit/proctest"
)

// A terminal is the user's side of a pseudo-terminal.
type terminal struct {
	*os.File
	device *os.File
	screen *bufio.Reader
}

func newTerminal(t *testing.T) terminal {
	user, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Skip("there are no pseudo-terminals: ", err)
	}
	var number uint32
	require.NoError(t, proctest.Must(user.SyscallConn()).Control(func(fd uintptr) {
		require.NoError(t, unix.IoctlSetPointerInt(int(fd), unix.TIOCSPTLCK, 0))
		number = proctest.Must(unix.IoctlGetUint32(int(fd), unix.TIOCGPTN))
	}))
	device := proctest.Must(os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0))
	t.Cleanup(func() { _, _ = user.Close(), device.Close() })
	require.NoError(t, user.SetReadDeadline(time.Now().Add(time.Minute)))
	return terminal{user, device, bufio.NewReader(user)}
}

func (p terminal) start(t *testing.T, cmd *exec.Cmd) {
	cmd.Stdin, cmd.Stdout, cmd.Stderr = p.device, p.device, p.device
	cmd.Env, cmd.SysProcAttr = append(cmd.Env, "TERM=xterm"), &syscall.SysProcAttr{Setsid: true, Setctty: true}
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Process.Kill() })
}

func (p terminal) await(t *testing.T, text string) {
	for seen := ""; !strings.HasSuffix(seen, text); {
		r, _, err := p.screen.ReadRune()
		require.NoError(t, err, "%q", seen)
		seen += string(r)
	}
}

func (p terminal) settings() unix.Termios {
	return *proctest.Must(unix.IoctlGetTermios(int(p.device.Fd()), unix.TCGETS))
}

func TestWatchQuitsAndRestoresTheTerminal(t *testing.T) {
	path := newTable(t)
	for _, keys := range []string{"q", "x\x1b[Aq", "\x03", ""} {
		p, cmd := newTerminal(t), command("watch", "--interval=10ms", path)
		before := p.settings()
		p.start(t, cmd)
		p.await(t, "(q quits)\r\n")
		if proctest.Must(p.WriteString(keys)) == 0 {
			require.NoError(t, cmd.Process.Signal(syscall.SIGTERM))
		}
		p.await(t, leaveScreen)
		require.NoError(t, cmd.Wait(), "%q", keys)
		assert.Equal(t, before, p.settings())
	}
}

func TestWatchInTheBackgroundIsNotStopped(t *testing.T) {
	p, watch := newTerminal(t), command("watch", "--interval=10ms", newTable(t))
	shell := exec.Command("sh", append([]string{"-mc", `"$@" & read line; kill $!; wait $!`, "sh"}, watch.Args...)...)
	shell.Env = watch.Env
	p.start(t, shell)
	p.await(t, "samples")
	proctest.Must(p.WriteString("\n"))
	p.await(t, leaveScreen)
	require.NoError(t, shell.Wait())
}
