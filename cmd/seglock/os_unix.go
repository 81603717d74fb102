//go:build unix

package main

import (
	"os"
	"syscall"
)

// userSignals mean nothing to seglock, but may to a command that it runs.
var userSignals = []os.Signal{syscall.SIGUSR1, syscall.SIGUSR2}

// enableControls reports whether a terminal obeys control sequences.
func enableControls(*os.File) bool { return os.Getenv("TERM") != "dumb" }
