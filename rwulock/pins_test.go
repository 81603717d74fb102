package rwulock_test

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

func goTool(t *testing.T, args ...string) (string, error) {
	t.Helper()
	if _, err := exec.LookPath("go"); err != nil || runtime.GOARCH != "amd64" && runtime.GOARCH != "arm64" || os.Getenv("SEGLOCK_TEST_EXEC") != "" {
		t.Skip("needs the go command, for a 64-bit target that runs natively")
	}
	out, err := exec.Command("go", args...).CombinedOutput()
	return string(out), err
}

func TestHotMethodsInline(t *testing.T) {
	out, err := goTool(t, "build", "-gcflags=-m", ".")
	require.NoError(t, err, out)
	for _, method := range []string{
		"ReadLock", "TryReadLock", "ReadUnlock", "UpdateLock", "TryUpdateLock", "UpdateUnlock",
		"WriteLock", "TryWriteLock", "WriteUnlock", "Upgrade", "TryUpgrade",
	} {
		require.Contains(t, out, "can inline (*Lock)."+method+"\n")
	}
}

func TestVetReportsACopy(t *testing.T) {
	out, err := goTool(t, "vet", "./testdata/copied")
	require.Error(t, err)
	require.Contains(t, out, "return copies lock value")
}

// A nil context would panic at the first look at it.
func TestUncontendedCallsDoNoExtraWork(t *testing.T) {
	var none context.Context
	bare := lockIn(0)
	for _, l := range []rwulock.Locker{bare, bare.With(nil, timeout.Attempts(9))} {
		require.Zero(t, testing.AllocsPerRun(100, func() {
			_, tried := l.TryReadLock()
			if err := errors.Join(
				tried, l.ReadLock(none), l.UpdateLock(none), l.ReadUnlock(), l.ReadUnlock(), l.Upgrade(none), l.WriteUnlock(),
				l.WriteLock(none), l.DowngradeWriteToUpdate(), l.UpdateUnlock(),
				l.Read(none, nothing), l.Update(none, nothing), l.Write(none, nothing),
			); err != nil {
				t.Error(err)
			}
		}))
	}
}
