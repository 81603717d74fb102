package main

import (
	"errors"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// adoptOrphans makes this process the parent of whatever its command leaves behind.
func adoptOrphans() error {
	return os.NewSyscallError("prctl", unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0))
}

// awaitDescendants is cmd.Wait, but also waits for the orphans. Signals go to the command, and
// once that has ended to them.
func awaitDescendants(cmd *exec.Cmd, signals <-chan os.Signal) (result error) {
	changed, ended := make(chan os.Signal, 1), make(chan error)
	signal.Notify(changed, syscall.SIGCHLD)
	go func() { ended <- cmd.Wait() }()
	for running := true; ; {
		if !running && reapAll() {
			return result
		}
		for _, pid := range children() {
			if running && pid != cmd.Process.Pid { // or the command would see them live on as zombies
				_, _ = unix.Wait4(pid, nil, unix.WNOHANG, nil)
			}
		}
		select {
		case <-changed:
		case result = <-ended:
			running = false
		case s := <-signals:
			if cmd.Process.Signal(s) == nil {
				continue
			}
			for _, pid := range children() { // nobody else reaps them, so no id can be another's by now
				_ = unix.Kill(pid, s.(syscall.Signal))
			}
		}
	}
}

// reapAll reports whether no child is left.
func reapAll() bool {
	for {
		if pid, err := unix.Wait4(-1, nil, unix.WNOHANG, nil); pid <= 0 {
			return errors.Is(err, unix.ECHILD)
		}
	}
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
