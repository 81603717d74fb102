//go:build !linux

package sparse

import (
	"errors"
	"os"
)

// Elsewhere holes are read like data, and the copy has a temporary name.

func holesAreSound(*os.File) bool { return false }

func nextData(_ *os.File, off int64) int64 { return off }

func createUnnamed(string) *os.File { return nil }

func linkUnnamed(*os.File, string) error { return errors.ErrUnsupported }
