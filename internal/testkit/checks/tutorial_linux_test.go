package checks

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
)

// The tutorial's commands are typed into one shell, and must print what the page shows.
// There "..." stands for any text within a line.
func TestTutorialRuns(t *testing.T) {
	page, bin := readPage(t, tutorial), t.TempDir()
	install := regexp.MustCompile("`go (install [^`]+)`").FindStringSubmatch(page.prose)
	require.NotNil(t, install)
	shell{t, root, []string{"GOBIN=" + bin}}.run("go", strings.Fields(install[1])...)

	cmd := exec.Command("bash")
	cmd.Dir, cmd.Env = t.TempDir(), append(os.Environ(), "PATH="+bin+":"+os.Getenv("PATH"))
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	bash := proctest.Run(t, cmd)
	t.Cleanup(func() { _ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }) // a failure may leave a job
	bash.Tell("exec 2>&1")

	require.Contains(t, page.console, "$ kill -9")
	for line := range strings.Lines(page.console + "$ echo end\nend\n") {
		line = strings.TrimSuffix(line, "\n")
		if command, ok := strings.CutPrefix(line, "$ "); ok {
			bash.Tell(command + "\ndisown -a") // or the shell would report the kill, at a moment of its own
		} else {
			require.Regexp(t, "^"+strings.ReplaceAll(regexp.QuoteMeta(line), `\.\.\.`, ".*")+"$", bash.Line())
		}
	}
}
