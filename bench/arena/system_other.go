//go:build !linux

package arena

import (
	"errors"
	"syscall"
	"time"
)

// Yield does nothing here: the harness runs only on Linux.
func Yield() {}

// Tethered returns no attributes here.
func Tethered() *syscall.SysProcAttr { return nil }

// CPUTime is not supported here.
func CPUTime(int) (time.Duration, error) { return 0, errors.ErrUnsupported }

// Pin does nothing here.
func Pin(int, int) {}

// Unpin does nothing here.
func Unpin(int) {}
