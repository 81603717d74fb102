// Package proctest runs parts of a test in real child processes, by starting the
// test binary again.
package proctest

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const (
	roleVariable = "SEGLOCK_TEST_ROLE"
	// Patience is how long a test waits for something that must happen.
	Patience = 60 * time.Second
)

// A Role is what a child does. It talks to the test with fmt.Println and Hear.
type Role func(args []string) error

// Main is the body of TestMain: it runs the tests or, in a child, its role.
func Main(m *testing.M, roles map[string]Role) {
	name := os.Getenv(roleVariable)
	if name == "" {
		os.Exit(m.Run())
	}
	go func() {
		for in := bufio.NewScanner(os.Stdin); in.Scan(); {
			heard <- in.Text()
		}
		os.Exit(3) // the test is gone
	}()
	if err := roles[name](os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

var heard = make(chan string, 64)

// Hear returns the next line that the test sends to this child.
func Hear() string { return <-heard }

// Must ends a child that has met an error.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A Child is a running role. It is killed at the end of the test.
type Child struct {
	Cmd    *exec.Cmd
	t      testing.TB
	in     io.WriteCloser
	lines  chan string
	stderr bytes.Buffer
	wait   func() error
}

// Command prepares a child, for a test that has to adjust it before Run.
func Command(role string, args ...string) *exec.Cmd {
	argv := append([]string{Must(os.Executable())}, args...)
	// Under an emulator, children need it too.
	argv = append(strings.Fields(os.Getenv("SEGLOCK_TEST_EXEC")), argv...)
	cmd := exec.Command(argv[0], argv[1:]...)
	// The race detector otherwise lingers for a second at exit.
	cmd.Env = append(os.Environ(), roleVariable+"="+role, "GORACE=atexit_sleep_ms=0")
	return cmd
}

// Start starts a child in a role.
func Start(t testing.TB, role string, args ...string) *Child {
	t.Helper()
	return Run(t, Command(role, args...))
}

// Run starts a prepared child.
func Run(t testing.TB, cmd *exec.Cmd) *Child {
	t.Helper()
	c := &Child{Cmd: cmd, t: t, lines: make(chan string, 256)}
	out, w, err := os.Pipe()
	require.NoError(t, err)
	defer w.Close()
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = w, &c.stderr, time.Second
	c.in, err = cmd.StdinPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	c.wait = sync.OnceValue(cmd.Wait)
	go func() {
		defer close(c.lines)
		defer out.Close()
		scanner := bufio.NewScanner(out)
		scanner.Buffer(nil, 64<<20)
		for scanner.Scan() {
			c.lines <- scanner.Text()
		}
	}()
	t.Cleanup(c.Kill)
	return c
}

// Tell sends the child a line.
func (c *Child) Tell(line string) {
	c.t.Helper()
	_, err := fmt.Fprintln(c.in, line)
	require.NoError(c.t, err)
}

// Line returns the child's next line.
func (c *Child) Line() string {
	c.t.Helper()
	select {
	case line, ok := <-c.lines:
		if !ok {
			c.t.Fatalf("child ended: %v", c.Wait())
		}
		return line
	case <-time.After(Patience):
		c.Kill()
		c.t.Fatalf("child is silent: %s", &c.stderr)
		return ""
	}
}

// Expect fails the test unless the child's next line is want.
func (c *Child) Expect(want string) {
	c.t.Helper()
	require.Equal(c.t, want, c.Line())
}

// Ask sends the child a line and returns its answer.
func (c *Child) Ask(line string) string {
	c.t.Helper()
	c.Tell(line)
	return c.Line()
}

// Wait waits for the child to end. An error includes its standard error.
func (c *Child) Wait() error {
	defer time.AfterFunc(Patience, func() { _ = c.Cmd.Process.Kill() }).Stop()
	if err := c.wait(); err != nil {
		return fmt.Errorf("%w: %s", err, &c.stderr)
	}
	return nil
}

// Kill kills the child outright and waits until it is gone.
func (c *Child) Kill() {
	_ = c.Cmd.Process.Kill()
	_ = c.wait()
}

// Until waits for a condition, and fails the test if it never holds.
func Until(t testing.TB, what string, cond func() bool) {
	t.Helper()
	for end := time.Now().Add(Patience); !cond(); time.Sleep(100 * time.Microsecond) {
		if time.Now().After(end) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
