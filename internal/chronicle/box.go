package chronicle

import "github.com/seglock/seglock/internal/mapped"

// A Box is what a public type embeds to give this module's other packages its file, and
// nobody else anything.
type Box struct{ file *File }

// NewBox returns the Box of a file that is OnDisk.
func NewBox(f *File) Box { return Box{f} }

func (b Box) unbox() *File { return b.file }

// Unbox returns the file of a value that embeds a Box.
func Unbox(b interface{ unbox() *File }) *File { return b.unbox() }

// Disk returns the open file of a map that is OnDisk.
func (m *File) Disk() *mapped.File { return m.storage.(OnDisk).File }

// Ready reports whether the header still says so. Chronicle's recovery clears that before it
// waits for the file's users to go.
func (m *File) Ready() bool { return int32(load32(m.Mem, sizeWordAt)) > 0 }

// LockAt returns the offset of a segment's lock, or for -1 of the global one.
func (l *Layout) LockAt(segment int) int64 {
	if segment < 0 {
		return l.GlobalAt
	}
	return l.SegmentAt(segment)
}
