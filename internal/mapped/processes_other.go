//go:build !linux

package mapped

// Processes finds none: only Linux lists them.
func (f *File) Processes() (found []Process, hidden int) { return nil, 0 }

// MappedHere is false.
func (f *File) MappedHere() bool { return false }

// OpenHereToo is false.
func (f *File) OpenHereToo() bool { return false }

// WatchOpens sees none.
func (f *File) WatchOpens() (opened func() bool, stop func()) {
	return func() bool { return false }, func() {}
}
