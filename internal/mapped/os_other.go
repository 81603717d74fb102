//go:build !linux

package mapped

import "errors"

func allocate(*File, int64, int64) error { return errors.ErrUnsupported }

// Times returns zeros: only on Linux are a file's times known to be fit as proof.
func (f *File) Times() (modified, accessed int64, err error) { return 0, 0, nil }
