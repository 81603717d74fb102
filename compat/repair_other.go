//go:build !linux

package compat

import "os"

// excludeRepairs does nothing, since here every lock on the file conflicts with a JVM's.
func excludeRepairs(*os.File) (release func() error, err error) {
	return func() error { return nil }, nil
}
