package main

import (
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// adoptOrphans makes this process the parent of whatever cmd leaves behind. The result is
// cmd.Wait, but also waits for those. Signals go to cmd, and once that has ended to them.
func adoptOrphans(cmd *exec.Cmd, signals <-chan os.Signal) (wait func() error, err error) {
	if _, err := os.Stat("/proc/thread-self/children"); err != nil {
		return nil, fmt.Errorf("--descendants needs the kernel's list of children: %v", err) //nolint:errorlint // no file of the user's
	}
	// A shell may have left it children, such as that of ">(tee log)", which wait for it in turn.
	inherited := children()
	return func() (result error) {
		changed, ended := make(chan os.Signal, 1), make(chan error)
		signal.Notify(changed, syscall.SIGCHLD)
		go func() { ended <- cmd.Wait() }()
		for running := true; ; {
			orphans := slices.DeleteFunc(children(), func(pid int) bool { return running && pid == cmd.Process.Pid || slices.Contains(inherited, pid) })
			if !running && len(orphans) == 0 {
				return result
			}
			// At once, or the command would see them live on as zombies. Their own children are then in the next list.
			if slices.ContainsFunc(orphans, reap) {
				continue
			}
			select {
			case <-changed:
			case result = <-ended:
				running = false
			case s := <-signals:
				if cmd.Process.Signal(s) != nil {
					for _, pid := range orphans { // nobody else reaps them, so no id can be another's by now
						_ = unix.Kill(pid, s.(syscall.Signal))
					}
				}
			}
		}
	}, os.NewSyscallError("prctl", unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0))
}

func reap(pid int) bool {
	ended, _ := unix.Wait4(pid, nil, unix.WNOHANG, nil)
	return ended == pid
}

func children() (pids []int) {
	lists, _ := filepath.Glob("/proc/self/task/*/children") // the pattern is valid
	for _, list := range lists {
		text, _ := os.ReadFile(list) // the thread may have ended
		for _, field := range strings.Fields(string(text)) {
			if pid, err := strconv.Atoi(field); err == nil {
				pids = append(pids, pid)
			}
		}
	}
	return pids
}
