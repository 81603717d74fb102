package compat

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/race"
	"github.com/seglock/seglock/internal/testkit/proctest"
)

func TestRollingUpgradeFromTheSecondRelease(t *testing.T) {
	if race.Enabled {
		t.Skip("neither program is built with the detector")
	}
	old, today := proctest.BuildAgainst(t, "814d5c1", "testdata/sharer"), filepath.Join(t.TempDir(), "today")
	out, err := exec.Command("go", "build", "-o", today, "./testdata/sharer").CombinedOutput()
	require.NoError(t, err, "%s", out)
	newDir := func() string {
		dir := t.TempDir()
		require.NoError(t, os.WriteFile(filepath.Join(dir, "map.cm3"), sampleBytes(t, "long-long"), 0o600))
		return dir
	}
	start := func(binary, dir string) *proctest.Child {
		c := proctest.Run(t, exec.Command(binary, dir))
		c.Expect("open")
		return c
	}
	for victim := range 2 {
		dir := newDir()
		both := []*proctest.Child{start(old, dir), start(today, dir)}
		for _, c := range both {
			c.Tell("count")
		}
		for _, c := range both {
			c.Expect("counted")
		}
		require.Equal(t, "40000 40000 40000", both[0].Ask("show"))
		require.Equal(t, "held", both[victim].Ask("hold"))
		both[1-victim].Tell("inherit")
		both[victim].Kill()
		both[1-victim].Expect("true true")
		both[1-victim].Kill()
		start(today, dir).Kill()
		start(old, dir) // going back, after today's has had the files to itself
	}

	dir := newDir()
	start(today, dir)
	require.Regexp(t, "^true .*newer format: version 3", proctest.Run(t, exec.Command(old, dir)).Line())

	again := newDir()
	start(old, again).Kill()
	require.NoError(t, os.Remove(filepath.Join(again, "struct")))
	require.NoError(t, os.Remove(filepath.Join(again, "struct.seglock")))
	require.NoError(t, os.Remove(filepath.Join(again, "map.cm3.seglock")))
	start(today, again)
	start(old, again) // on side tables that today's has made
}
