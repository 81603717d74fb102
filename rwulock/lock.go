package rwulock

import (
	"context"
	"unsafe"

	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/timeout"
	"github.com/seglock/seglock/yield"
)

// Lock is the lock word and nothing else: eight bytes, aligned to eight on every
// target, free of pointers, and unlocked when zero. It can be a field of a struct
// in shared memory, or be placed with [At]. It must not be copied, nor used once
// its memory is unmapped.
//
// A hold belongs to no goroutine or process: any may release it. The lock is not
// reentrant. Even a second read lock stands behind a writer that waits for the
// first, until one of the two reaches its limit.
//
// What a holder wrote before a release or downgrade is visible to everyone who
// acquires later, in any process, and the race detector knows it.
type Lock struct{ w word.Word }

// At returns the lock at offset off of mem, as it is. Its address must be a multiple
// of 8, which mapped memory ensures for such an offset and a Go byte slice does not.
func At(mem []byte, off int64) (*Lock, error) {
	w, err := word.At(mem, off)
	return (*Lock)(unsafe.Pointer(w)), err // a Lock is its word
}

// With returns a handle on l that waits with the given strategy, nil for the
// default, and limit, zero for the default.
func (l *Lock) With(strategy yield.Strategy, limit timeout.Limit) *Handle {
	return (*Handle)(wait.Handle{Word: &l.w, Gate: &wait.Unowned, Strategy: strategy, Limit: limit}.Seal())
}

// State returns the word as it is now.
func (l *Lock) State() State { return State(l.w.Load()) }

// TryReadLock takes a read lock unless a writer holds the lock or a wait is
// registered. Like every try, it fails only because of the lock's state, never because
// another caller came by at the same moment.
func (l *Lock) TryReadLock() (bool, error) {
	return try(&l.w, 0, word.Reader, &word.ReadLock, (*word.Word).Step)
}

// ReadLock waits for a read lock.
func (l *Lock) ReadLock(ctx context.Context) error {
	return l.readLock(ctx, wait.Acquire)
}

// ReadUnlock releases one read lock.
func (l *Lock) ReadUnlock() error {
	return l.readUnlock((*word.Word).Do)
}

// TryUpdateLock takes the update lock unless an updater or a writer holds the
// lock, or a wait is registered.
func (l *Lock) TryUpdateLock() (bool, error) {
	return try(&l.w, 0, word.Update, &word.UpdateLock, (*word.Word).Step)
}

// UpdateLock waits for the update lock.
func (l *Lock) UpdateLock(ctx context.Context) error {
	return lock(ctx, &l.w, 0, word.Update, &word.UpdateLock, wait.Acquire)
}

// UpdateUnlock releases the update lock.
func (l *Lock) UpdateUnlock() error {
	return unlock(&l.w, word.Update, &word.UpdateUnlock, (*word.Word).Do)
}

// TryWriteLock takes the write lock if nobody holds the lock, even if others
// wait for it.
func (l *Lock) TryWriteLock() (bool, error) {
	return tryWrite(&l.w, wait.TryWrite)
}

// WriteLock waits for the write lock. Meanwhile new readers and updaters are
// turned away.
func (l *Lock) WriteLock(ctx context.Context) error {
	return writeLock(ctx, &l.w, wait.AcquireWrite)
}

// WriteUnlock releases the write lock.
func (l *Lock) WriteUnlock() error {
	return writeUnlock(&l.w, (*word.Word).Do)
}

// TryUpgrade turns the caller's update lock into the write lock if there are no
// readers.
func (l *Lock) TryUpgrade() (bool, error) {
	return try(&l.w, word.Update, word.Write, &word.Upgrade, (*word.Word).Step)
}

// Upgrade turns the caller's update lock into the write lock once the readers
// have left. If the wait ends first, the update lock is still held.
func (l *Lock) Upgrade(ctx context.Context) error {
	return lock(ctx, &l.w, word.Update, word.Write, &word.Upgrade, wait.Acquire)
}

// TryUpgradeReadToUpdate turns the caller's read lock into the update lock if
// nobody has that. Waiting writers do not prevent it. There is no waiting form,
// here or below, because two readers that waited would deadlock.
func (l *Lock) TryUpgradeReadToUpdate() (bool, error) { return l.w.Step(&word.ReadToUpdate) }

// TryUpgradeReadToWrite turns the caller's read lock into the write lock if it is
// the only hold.
func (l *Lock) TryUpgradeReadToWrite() (bool, error) { return l.w.Step(&word.ReadToWrite) }

// DowngradeWriteToUpdate turns the write lock into the update lock. As in every
// change of mode, no writer can get in between.
func (l *Lock) DowngradeWriteToUpdate() error { return l.w.Do(&word.WriteToUpdate) }

// DowngradeWriteToRead turns the write lock into a read lock.
func (l *Lock) DowngradeWriteToRead() error { return l.w.Do(&word.WriteToRead) }

// DowngradeUpdateToRead turns the update lock into a read lock.
func (l *Lock) DowngradeUpdateToRead() error { return l.w.Do(&word.UpdateToRead) }

// Read runs fn under a read lock, which it releases even if fn panics.
func (l *Lock) Read(ctx context.Context, fn func() error) error {
	if err := l.ReadLock(ctx); err != nil {
		return err
	}
	return wait.Holding(fn, l.ReadUnlock)
}

// Update runs fn under the update lock. fn may upgrade, and downgrade back:
// whichever of the two locks it ends with is released, even if it panics.
func (l *Lock) Update(ctx context.Context, fn func() error) error {
	if err := l.UpdateLock(ctx); err != nil {
		return err
	}
	return wait.Holding(fn, l.w.UnlockExclusive)
}

// Write runs fn under the write lock. fn may downgrade to the update lock:
// whichever of the two it ends with is released, even if it panics.
func (l *Lock) Write(ctx context.Context, fn func() error) error {
	if err := l.WriteLock(ctx); err != nil {
		return err
	}
	return wait.Holding(fn, l.w.UnlockExclusive)
}
