//go:build !linux

package main

import (
	"os"
	"os/exec"
)

func adoptOrphans() error { return usagef("--descendants needs Linux") }

func awaitDescendants(cmd *exec.Cmd, _ <-chan os.Signal) error { return cmd.Wait() }
