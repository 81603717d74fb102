package proctest

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

// BuildAgainst builds the program in a folder against a release from git's history.
func BuildAgainst(t *testing.T, commit, program string) (binary string) {
	t.Helper()
	if os.Getenv("SEGLOCK_TEST_EXEC") != "" {
		t.Skip("the release is not built for an emulator")
	}
	if err := exec.Command("git", "cat-file", "-e", commit).Run(); err != nil {
		t.Skipf("this copy has no history: %v", err)
	}
	dir := t.TempDir()
	build := exec.Command("sh", "-ec", `git -C "$(git rev-parse --show-toplevel)" archive "$1" | tar -x -C "$0"
		cp -r "$2" "$0/program" && cd "$0" && go build -trimpath -buildvcs=false -o old ./program`, dir, commit, program)
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	out, err := build.CombinedOutput()
	require.NoError(t, err, "%s", out)
	return filepath.Join(dir, "old")
}
