//go:build unix

package main

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// userSignals mean nothing to seglock, but may to a command that it runs.
var userSignals = []os.Signal{syscall.SIGUSR1, syscall.SIGUSR2}

// enableControls reports whether a terminal obeys control sequences.
func enableControls(*os.File) bool { return os.Getenv("TERM") != "dumb" }

// inBackground reports whether a terminal is another process group's at the moment.
func inBackground(terminal int) bool {
	foreground, err := unix.IoctlGetInt(terminal, unix.TIOCGPGRP)
	own, _ := unix.Getpgid(0) // cannot fail for the caller
	return err == nil && foreground != own
}
