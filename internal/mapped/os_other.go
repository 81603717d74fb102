//go:build !linux

package mapped

import (
	"errors"
	"fmt"
	"os"
	"time"
)

func allocate(*File, int64, int64) error { return errors.ErrUnsupported }

func layerOf(string) string { return "" }

// LastingIdentity is Identity.
func (f *File) LastingIdentity() (string, error) { return f.Identity() }

// FileSystem returns zero: only Linux has magic numbers for them.
func FileSystem(*os.File) uint32 { return 0 }

// CanLease fails with ErrNoProof.
func (f *File) CanLease() error { return fmt.Errorf("%w: only Linux can", ErrNoProof) }

func (f *File) lease() error { return f.CanLease() }

// Held is false.
func (*Lease) Held() bool { return false }

// Release does nothing.
func (*Lease) Release() error { return nil }

// Uptime is zero, for not known.
func Uptime() time.Duration { return 0 }
