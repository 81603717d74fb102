package rwulock_test

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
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
	require.Contains(t, out, "can inline (*Handle).ReadLock\n")
}

func TestVetReportsACopy(t *testing.T) {
	out, err := goTool(t, "vet", "./testdata/copied")
	require.Error(t, err)
	require.Contains(t, out, "return copies lock value")
}

func TestUncontendedCallsReadNoClock(t *testing.T) {
	dir := t.TempDir()
	broken, overlay := filepath.Join(dir, "clock.go"), filepath.Join(dir, "overlay.json")
	replace := map[string]map[string]string{"Replace": {proctest.Must(filepath.Abs("../internal/clock/clock.go")): broken}}
	require.NoError(t, errors.Join(
		os.WriteFile(broken, []byte(`package clock; import "time"; func Now() time.Duration { panic("clock read") }`), 0o600),
		os.WriteFile(overlay, proctest.Must(json.Marshal(replace)), 0o600),
	))
	out, err := goTool(t, "test", "-vet=off", "-overlay="+overlay, "-v", "-run=DoNoExtraWork|EveryLimit")
	require.Error(t, err)
	require.Regexp(t, `(?s)PASS: TestUncontendedCallsDoNoExtraWork.*FAIL: TestEveryLimit.*clock read`, out)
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
