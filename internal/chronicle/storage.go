package chronicle

import "github.com/seglock/seglock/internal/mapped"

// OnDisk is the Storage of a real file.
type OnDisk struct{ *mapped.File }

// ReadAt reads from the file, not from a mapping.
func (s OnDisk) ReadAt(b []byte, off int64) (int, error) { return s.OS().ReadAt(b, off) }

// Size fails with mapped.ErrClosed once the file is closed.
func (s OnDisk) Size() (int64, error) {
	size, err := s.File.Size()
	if s.Closed() {
		return 0, mapped.ErrClosed
	}
	return size, err
}

// Flush writes part of a mapping to the disk.
func (OnDisk) Flush(mem []byte) error { return mapped.Flush(mem) }
