//go:build !linux

package main

import (
	"os"
	"os/exec"
)

func adoptOrphans(*exec.Cmd, <-chan os.Signal) (wait func() error, err error) {
	return nil, usagef("--descendants needs Linux")
}
