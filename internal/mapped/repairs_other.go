//go:build !linux

package mapped

// LockRepairs does nothing, since here every lock on the file conflicts with a JVM's.
func (f *File) LockRepairs(Kind) (ok bool, err error) { return true, nil }
