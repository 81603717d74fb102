package mapped

import (
	"errors"
	"os"
)

// Grow makes the file at least size bytes long, with disk space behind all that it
// adds, so that a full disk is an error here and not a fault at the first store.
// Any number of processes may call it at once: it never writes to a byte that is
// in the file.
func (f *File) Grow(size int64) error {
	before, err := f.Size()
	if err != nil || before >= size {
		return err
	}
	if err := allocate(f, before, size-before); !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return f.appendZeros(size)
}

// appendZeros grows the file by appending, which cannot touch existing bytes as a
// write at an offset or a truncation could. Racing callers may overshoot.
func (f *File) appendZeros(size int64) error {
	tail, err := os.OpenFile(f.path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	defer tail.Close()
	if err := f.Check(); err != nil {
		return err
	}
	zeros := make([]byte, granule)
	for {
		now, err := f.Size()
		if err != nil || now >= size {
			return err
		}
		if _, err := tail.Write(zeros[:min(size-now, granule)]); err != nil {
			return err
		}
	}
}
