package main

import (
	"os"

	"golang.org/x/sys/windows"
)

var userSignals []os.Signal

// enableControls reports whether a terminal obeys control sequences.
func enableControls(f *os.File) bool {
	var mode uint32
	console := windows.Handle(f.Fd())
	return windows.GetConsoleMode(console, &mode) == nil &&
		windows.SetConsoleMode(console, mode|windows.ENABLE_VIRTUAL_TERMINAL_PROCESSING) == nil
}

func inBackground(int) bool { return false }
