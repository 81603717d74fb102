package mapped

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
)

func TestLease(t *testing.T) {
	path := filepath.Join(proctest.LeasableDir(t), "file")
	writer := openTemp(t, path)
	require.NoError(t, writer.Grow(8))
	reader := proctest.Must(writer.Reopen(true))
	for _, f := range []*File{reader, writer} {
		_, err := f.Lease()
		require.ErrorIs(t, err, ErrInUse)
	}
	require.NoError(t, reader.Close())

	lease := proctest.Must(writer.Lease())
	proctest.Must(writer.Map(0, 8))[0] = 1
	require.True(t, lease.Held())
	opened := make(chan error, 1)
	go func() {
		f, err := Open(path, Options{ReadOnly: true})
		if err == nil {
			err = f.Close()
		}
		opened <- err
	}()
	proctest.Until(t, "the opener has asked", func() bool { return !lease.Held() })
	require.Empty(t, opened)
	require.NoError(t, lease.Release())
	require.NoError(t, <-opened)
}

// The sysctl that makes O_CREAT fail belongs to the whole machine, so this looks at the call.
func TestExistingFileIsOpenedWithoutCreate(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	openTemp(t, path)
	if err := exec.Command("strace", "-o", os.DevNull, "true").Run(); err != nil {
		t.Skip("strace does not run here:", err)
	}
	child, log := proctest.Command("create", path), filepath.Join(t.TempDir(), "log")
	cmd := exec.Command("strace", append([]string{"-f", "-s", "4096", "-e", "trace=%file", "-o", log}, child.Args...)...)
	cmd.Env = child.Env
	require.NoError(t, proctest.Run(t, cmd).Wait())
	trace := string(proctest.Must(os.ReadFile(log)))
	require.Contains(t, trace, path+`", O_RDWR`)
	for line := range strings.Lines(trace) {
		require.False(t, strings.Contains(line, path) && strings.Contains(line, "O_CREAT"), line)
	}
}

func TestMain(m *testing.M) {
	proctest.Main(m, map[string]proctest.Role{"create": func(args []string) error {
		_, err := Open(args[0], Options{Create: true})
		return err
	}})
}
