//go:build !linux

package proctest

import "testing"

// LeasableDir is any folder, since only Linux has leases.
func LeasableDir(t *testing.T) string { return t.TempDir() }
