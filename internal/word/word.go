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

// Word is the lock's eight bytes. Most access is 64 bits wide, where Java mostly
// works on one half: the states are the same, and a first try needs no load.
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

// In returns the word at an offset that is known to be aligned. Slicing checks the bounds.
func In(mem []byte, off int64) *Word { return (*Word)(unsafe.Pointer((*[8]byte)(mem[off:]))) }

// Addr identifies the word within this process.
func (w *Word) Addr() uintptr { return uintptr(unsafe.Pointer(w)) }

// TakeWrite and DropWrite are the first tries at the write lock and its release.
// Like Java's they ignore the wait count, and so succeed at once while a JVM
// waits. A failed CAS before them would leave the JVM time to slip in between a
// release and the next acquire, which a relocking JVM never leaves to us.
func (w *Word) TakeWrite() bool { return Fast && atom.CompareAndSwapLow(&w.Uint64, 0, uint32(Write)) }

// DropWrite is described with TakeWrite.
func (w *Word) DropWrite() bool { return Fast && atom.CompareAndSwapLow(&w.Uint64, uint32(Write), 0) }

// Unwanted reports whether the wait count is zero.
func (w *Word) Unwanted() bool { return atom.LoadHigh(&w.Uint64) == 0 }

// Step applies op. It returns false only if it saw a state that blocks op,
// never because it lost a race. Unless it returns true, it changed nothing.
func (w *Word) Step(op *Op) (bool, error) { return w.StepAs(op, w.Addr()) }

// StepAs is Step on a word that the race detector is to know by another address.
func (w *Word) StepAs(op *Op, addr uintptr) (bool, error) {
	// Readers among readers come here all the time.
	if s := w.Load(); Fast && s < Readers {
		if op == &ReadLock && w.CompareAndSwap(s, s+1) {
			return true, nil
		}
		if op == &ReadUnlock && s != 0 && w.CompareAndSwap(s, s-1) {
			noteOverlap(s - 1)
			return true, nil
		}
	}
	for {
		s := w.Load()
		next, ok, err := op.Next(s)
		if !ok {
			return false, err
		}
		if hold := op.Drop & Holds; race.Enabled && hold != 0 {
			race.Release(addr, hold == Reader)
		}
		if w.CompareAndSwap(s, next) {
			if race.Enabled && op.Grant&Holds != 0 {
				race.Acquire(addr, op.Grant == Write)
			}
			return true, nil
		}
	}
}

// Pounce tries op some times over on the state that the release of the present
// writer or updater will leave. If that holder relocks at once, a CAS that waits
// for a load to show the gap nearly always comes too late.
func (w *Word) Pounce(op *Op) bool {
	s := w.Load()&^(Write|Update) | op.Drop&Update
	next, ok, _ := op.Next(s) // a fault is for Step to report
	for i := 0; Fast && ok && i < 16; i++ {
		if w.CompareAndSwap(s, next) {
			return true
		}
	}
	return false
}

// Do applies an op that nothing blocks: a release, a downgrade or a change of
// the wait count.
func (w *Word) Do(op *Op) error {
	_, err := w.Step(op)
	return err
}

// Take removes a share's read locks and waits, if the word has all of the share, and returns
// it. Otherwise it returns zero. An update or write lock stays, for the caller to release.
func (w *Word) Take(share uint64) uint64 {
	for {
		s := w.Load()
		if Min(s, share) != share {
			return 0
		}
		if w.CompareAndSwap(s, s-share&^Exclusive) {
			return share
		}
	}
}

// UnlockExclusive releases the update or the write lock. The caller has one of
// them and they exclude each other, so the word shows which.
func (w *Word) UnlockExclusive() error {
	if w.Load()&Write != 0 {
		return w.Do(&WriteUnlock)
	}
	return w.Do(&UpdateUnlock)
}
