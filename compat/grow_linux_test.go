package compat

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

// growOnce reports the result of a Grow by the tiers given.
func growOnce(args []string) error {
	m := proctest.Must(OpenTracked(context.Background(), args[0]))
	_, err := m.Grow(context.Background(), proctest.Must(strconv.Atoi(args[1])))
	fmt.Println(err)
	return nil
}

func init() { roles["grow"] = growOnce }

// A JVM that is opening a map has no file lock yet, and in another container no process id.
func TestGrowthWaitsForAnOpenerThatCannotBeSeen(t *testing.T) {
	if os.Getuid() != 0 || os.Getenv("SEGLOCK_TEST_EXEC") != "" {
		t.Skip("only root, and no emulator, can start a process in a PID namespace")
	}
	path := filepath.Join(proctest.LeasableDir(t), "map.cm3")
	require.NoError(t, os.WriteFile(path, sampleBytes(t, "tiers"), 0o600))
	grow := func() string {
		cmd := proctest.Command("grow", path, "1000")
		cmd.Path, cmd.Args = "/bin/sh", append([]string{"sh", "-c", `mount -t proc proc /proc && exec "$@"`, "sh"}, cmd.Args...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID, Unshareflags: syscall.CLONE_NEWNS}
		return proctest.Run(t, cmd).Line()
	}
	opener := proctest.Must(os.Open(path))
	require.Contains(t, grow(), "a process that cannot be seen from here has it open")
	require.NoError(t, opener.Close())
	require.Equal(t, "<nil>", grow())
	require.Greater(t, len(readFile(t, path)), len(sampleBytes(t, "tiers")))
}

func TestGrowBesideGoProcessesAndUpToTheLimit(t *testing.T) {
	path := samplePath(t, "tiers")
	proctest.Start(t, "open", path).Expect("open")
	m := mustOpen(t, OpenTracked, path)
	_, err := m.Grow(t.Context(), 0)
	require.ErrorIs(t, err, rwulock.ErrOutOfRange)
	require.EqualValues(t, 40-m.data.Tiers().InUse, proctest.Must(m.Grow(t.Context(), 1000)))
	size := proctest.Must(m.file.Size())
	for n := int64(0); m.Put(t.Context(), long(n), make([]byte, 360)) == nil; n++ {
		require.Equal(t, size, proctest.Must(m.file.Size()))
	}
	require.EqualValues(t, 40, m.data.Tiers().InUse)
	_, err = m.Grow(t.Context(), 1)
	require.ErrorIs(t, err, ErrFull)
	requireSound(t, path)
}

func TestGrowKilledAtEveryStore(t *testing.T) {
	m := openSample(t, "tiers")
	want, before := contents(t, m), m.data.Tiers()
	proctest.Must(m.Grow(t.Context(), int(before.Spare)+1)) // so that a list of spare tiers has to be extended
	states := imagesOf(m, func() { proctest.Must(m.Grow(t.Context(), 1000)) })
	require.Greater(t, len(states), 4)
	for _, state := range states {
		path := writeFile(t, state)
		require.True(t, mustRepair(t, path, forced).Complete())
		requireSound(t, path)
		again := mustOpen(t, Open, path)
		require.EqualValues(t, 40-before.InUse, proctest.Must(again.Grow(t.Context(), 1000)))
		require.Equal(t, want, contents(t, again))
		requireSound(t, path)
	}
}
