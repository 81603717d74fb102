package mapped

import "errors"

// Why a file cannot be leased.
var (
	ErrInUse   = errors.New("another process has it open or mapped")
	ErrNoProof = errors.New("the system cannot prove that nobody uses it")
)

// A Lease is the kernel's word that a file has no other user, in any container, with or
// without a file lock. See [File.Lease].
type Lease struct{ file *File }

// Lease proves that nobody has f's file open or mapped for writing and, if f itself is
// writable, not for reading either. The caller's other descriptors and mappings count
// too, among them a closed File's while it is pinned. It fails with ErrInUse, or with
// ErrNoProof if the caller is neither the file's owner nor root, or as CanLease does.
//
// Whoever opens the file against the lease waits for its release, but only for the
// system's lease-break-time of 45 s.
func (f *File) Lease() (*Lease, error) {
	if err := f.CanLease(); err != nil {
		return nil, err
	}
	f.leasing.Lock() // the kernel keeps one lease for a descriptor
	if err := f.lease(); err != nil {
		f.leasing.Unlock()
		return nil, err
	}
	return &Lease{f}, nil
}
