//go:build linux

package main

import (
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
)

func TestPutRefusesWhatJavaCannotRead(t *testing.T) {
	for name, cases := range map[string][][]string{
		"char-float":    {{"--hex", "KEY", "10"}, {"KEY", "aced000573720000"}, {"10", "VALUE"}},
		"sign-enum":     {{"KEY", "10"}, {"KEY", "aced0005"}},
		"string-string": {{"--hex", "KEY", "ff"}, {"--hex", "f09f9880", "VALUE"}, {"--hex", "KEY", "e282"}},
	} {
		m := fixture(t, name)
		before := read(t, m.path)
		for _, args := range cases {
			filled := strings.Fields(strings.NewReplacer("KEY", m.rows[0][1], "VALUE", m.rows[0][2]).Replace(strings.Join(args, " ")))
			assert.Contains(t, seglock(t, 64, append([]string{"put", m.path}, filled...)...).stderr, "nothing that Java can read")
		}
		assert.Equal(t, before, read(t, m.path))
		seglock(t, 0, "put", "--hex", m.path, m.rows[0][1], m.rows[1][2])
	}
}

func TestHelpAmongTheArgumentsIsNoSuccess(t *testing.T) {
	m := fixture(t, "string-string")
	for _, args := range [][]string{{"put", m.path, "k", "-h"}, {"get", m.path, "--help"}, {"remove", m.path, "-h"}} {
		r := seglock(t, 64, args...)
		assert.Empty(t, r.stdout)
		assert.Contains(t, r.stderr, "put -- before")
	}
	seglock(t, 0, "put", m.path, "k", "--", "-h")
	assert.Equal(t, "-h\n", seglock(t, 0, "get", m.path, "k").stdout)
}

func TestRestoreReadsAFileAsItWasSaved(t *testing.T) {
	const line = `{"segment":0,"key":"e803000000000000","value":"0700000000000000","lost":true,"why":"test"}`
	restore := func(code int, text string) result {
		m, saved := fixture(t, "long-long"), filepath.Join(t.TempDir(), "saved")
		require.NoError(t, os.WriteFile(saved, []byte(text), 0o600))
		r := seglock(t, code, "put", "--restore", saved, m.path)
		seglock(t, min(code, 1), "get", m.path, "1000")
		return r
	}
	for _, text := range []string{line, "\ufeff" + line + "\r\n", "\n" + line + "\n \n", "\xff\xfe" + strings.Join(strings.Split(line, ""), "\x00") + "\x00"} {
		restore(0, text)
	}
	for from, to := range map[string]string{"}": "", `"lost":`: `"lost"`, `"value"`: `"valeu"`, "0700": "07o0", `"lost":true,`: ""} {
		assert.Contains(t, restore(74, line+"\n\n"+strings.Replace(line, from, to, 1)).stderr, "saved:3:")
	}
}

func TestRunMakesNoTableWhereAMapIsMeant(t *testing.T) {
	dir := t.TempDir()
	for _, args := range [][]string{{"--name=segments", "new"}, {"--name=segments[3]", "new"}, {"--untracked", "new"}, {"-n", "new.cm3"}} {
		seglock(t, 66, "run", args[0], filepath.Join(dir, args[1]), "--", "true")
	}
	assert.Empty(t, proctest.Must(os.ReadDir(dir)))
	seglock(t, 0, "run", "--by-name", "--name=segments", filepath.Join(dir, "new"), "--", "true")
}

func TestATruncatedFileIsOneLine(t *testing.T) {
	requireOneLine := func(text string) {
		t.Helper()
		assert.Contains(t, text, "truncated")
		assert.Equal(t, 1, strings.Count(text, "\n"), text)
	}
	table, m := filepath.Join(t.TempDir(), "job.lock"), fixture(t, "long-long")
	requireOneLine(seglock(t, 65, "run", table, "--", "sh", "-c", `echo $$ >"$0"`, table).stderr)
	requireOneLine(seglock(t, 65, "run", "--index=1", m.path, "--", "sh", "-c", `: >"$0"; : >"$0.seglock"; sleep 0.2`, m.path).stderr)
	m = fixture(t, "long-long")
	requireOneLine(seglock(t, 65, "run", "--untracked", "--index=1", m.path, "--", "sh", "-c", `: >"$0"`, m.path).stderr)

	path := newTable(t)
	hold(t, path, "write", "--name=log")
	waiter := start(t, "run", "--name=log", path, "--", "true")
	proctest.Until(t, "it waits", func() bool { return len(inspect(t, 0, path).Locks[0].Waiters) == 1 })
	require.NoError(t, os.Truncate(path, 0))
	requireOneLine(waiter.Wait().Error())
}

// inSandbox runs fn on a thread, and so with children, whose calls get a seccomp action.
// Of fcntl only the commands from F_OFD_GETLK on do.
func inSandbox(t *testing.T, call, action uint32, fn func()) {
	if runtime.GOARCH != "amd64" {
		t.Skip("the filter is for amd64")
	}
	const load, jump, ret = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_K, unix.BPF_RET | unix.BPF_K
	low, high := uint32(0), ^uint32(0)
	if call == unix.SYS_FCNTL {
		low, high = unix.F_OFD_GETLK, unix.F_OFD_SETLKW
	}
	filter := []unix.SockFilter{
		{Code: load}, {Code: jump | unix.BPF_JEQ, K: call, Jf: 4},
		{Code: load, K: 24}, {Code: jump | unix.BPF_JGE, K: low, Jf: 2}, {Code: jump | unix.BPF_JGT, K: high, Jt: 1},
		{Code: ret, K: action}, {Code: ret, K: unix.SECCOMP_RET_ALLOW},
	}
	runtime.LockOSThread() // for good, so that the thread ends with the test
	require.NoError(t, unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	_, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(&program)))
	require.Zero(t, errno)
	fn()
}

func TestASandboxThatForbidsChown(t *testing.T) {
	own, anothers := fixture(t, "long-long"), fixture(t, "long-long")
	if os.Getuid() == 0 {
		require.NoError(t, os.Chown(anothers.path, 65534, 65534))
	}
	inSandbox(t, unix.SYS_FCHOWN, unix.SECCOMP_RET_KILL_PROCESS, func() {
		for _, m := range []recorded{own, anothers} {
			seglock(t, 0, "get", m.path, "1")
			assert.Len(t, proctest.Must(os.ReadDir(filepath.Dir(m.path))), 2)
		}
	})
}

func TestASandboxWithoutDescriptionLocks(t *testing.T) {
	m := fixture(t, "long-long")
	inSandbox(t, unix.SYS_FCNTL, unix.SECCOMP_RET_ERRNO|uint32(unix.EINVAL), func() {
		assert.Contains(t, seglock(t, 65, "get", m.path, "1").stderr, "has no open-file-description locks")
	})
}

func TestASideTableThatAdmitsFewerThanItsMapSaysSo(t *testing.T) {
	m := fixture(t, "long-long")
	require.NoError(t, os.Chmod(m.path, 0o600))
	seglock(t, 0, "get", m.path, "1")
	require.NoError(t, os.Chmod(m.path, 0o660))
	proctest.OpenToAll(t, filepath.Dir(m.path))
	stderr := finish(t, 66, proctest.AsUser(t, command("get", m.path, "1"), 65534, 0)).stderr
	assert.Regexp(t, "it has mode 0600.*now has mode 0660: have the owner give the table the same", stderr)
}

func TestLiveGrow(t *testing.T) {
	p, m := jvm.Borrow(t), fixture(t, "tiers")
	p.Do("open", m.path, "key=bytes", "value=bytes")
	before := read(t, m.path)
	assert.Contains(t, seglock(t, 74, "grow", "--tiers=99", m.path).stderr, "a map that a JVM has open")
	seglock(t, 64, "grow", m.path)
	assert.Equal(t, before, read(t, m.path))
	seglock(t, 0, "grow", "--tiers=5", "--allow-growth", m.path)
	p.Do("close")
	assert.Contains(t, seglock(t, 0, "grow", "--tiers=99", m.path).stdout, "all that its maxBloatFactor allows")
	assert.Greater(t, len(read(t, m.path)), len(before))
	seglock(t, 0, "verify", m.path)
}
