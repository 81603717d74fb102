package word

import (
	"fmt"
	"unsafe"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/race"
)

// Fast reports whether a caller may try a bare CAS before Step. Under the race
// detector it may not, because Step is what reports to the detector.
const Fast = !race.Enabled

// Word is the lock's eight bytes. All access is 64 bits wide, where Java mostly
// works on one half: the states are the same, and a load of another width than
// the CAS before it stalls the CPU.
type Word struct{ atom.Uint64 }

// At returns the word at off in mem.
func At(mem []byte, off int64) (*Word, error) {
	if off < 0 || off > int64(len(mem))-8 {
		return nil, fmt.Errorf("lock at offset %d of %d bytes: %w", off, len(mem), ErrOutOfRange)
	}
	p := unsafe.Pointer(&mem[off])
	if uintptr(p)%8 != 0 {
		return nil, fmt.Errorf("lock at offset %d: %w", off, ErrMisaligned)
	}
	return (*Word)(p), nil // in range, aligned, and Word holds no pointer
}

// Addr identifies the word within this process.
func (w *Word) Addr() uintptr { return uintptr(unsafe.Pointer(w)) }

// Step applies op. It returns false only if it saw a state that blocks op,
// never because it lost a race. Unless it returns true, it changed nothing.
func (w *Word) Step(op *Op) (bool, error) {
	for {
		s := w.Load()
		next, ok, err := op.Next(s)
		if !ok {
			return false, err
		}
		if hold := op.Drop & Holds; race.Enabled && hold != 0 {
			race.Release(w.Addr(), hold == Reader)
		}
		if w.CompareAndSwap(s, next) {
			if race.Enabled && op.Grant&Holds != 0 {
				race.Acquire(w.Addr(), op.Grant == Write)
			}
			return true, nil
		}
	}
}

// Do applies an op that nothing blocks: a release, a downgrade or a change of
// the wait count.
func (w *Word) Do(op *Op) error {
	_, err := w.Step(op)
	return err
}

// UnlockExclusive releases the update or the write lock. The caller has one of
// them and they exclude each other, so the word shows which.
func (w *Word) UnlockExclusive() error {
	if w.Load()&Write != 0 {
		return w.Do(&WriteUnlock)
	}
	return w.Do(&UpdateUnlock)
}
