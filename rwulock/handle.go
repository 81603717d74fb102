package rwulock

import (
	"context"

	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/timeout"
	"github.com/seglock/seglock/yield"
)

// A Handle is a [Lock] together with a way to wait for it and, if a file handed
// it out, that file. It has no state of its own: any number of goroutines may
// share one, and a hold taken through one handle can be released through another.
//
// Once the file is closed, every acquire and upgrade fails with the file's
// ErrClosed, those that are waiting too. A hold stays held, and can still be
// downgraded and released.
type Handle wait.Sealed

func (h *Handle) inner() *wait.Handle { return (*wait.Sealed)(h).Inner() }

// With returns a handle on the same lock and file that waits with the given
// strategy, nil for the default, and limit, zero for the default.
func (h *Handle) With(strategy yield.Strategy, limit timeout.Limit) *Handle {
	with := *h.inner()
	with.Strategy, with.Limit = strategy, limit
	return (*Handle)(with.Seal())
}

// State is [Lock.State].
func (h *Handle) State() State { return State(h.inner().Load()) }

// TryReadLock is [Lock.TryReadLock].
func (h *Handle) TryReadLock() (bool, error) { return h.inner().Try(&word.ReadLock) }

// ReadLock is [Lock.ReadLock].
func (h *Handle) ReadLock(ctx context.Context) error {
	return handleReadLock(ctx, h.inner(), (*wait.Handle).Acquire)
}

// ReadUnlock is [Lock.ReadUnlock].
func (h *Handle) ReadUnlock() error {
	return handleReadUnlock(h.inner(), (*wait.Handle).Do)
}

// TryUpdateLock is [Lock.TryUpdateLock].
func (h *Handle) TryUpdateLock() (bool, error) { return h.inner().Try(&word.UpdateLock) }

// UpdateLock is [Lock.UpdateLock].
func (h *Handle) UpdateLock(ctx context.Context) error {
	return h.lock(ctx, 0, word.Update, &word.UpdateLock, (*wait.Handle).Acquire)
}

// UpdateUnlock is [Lock.UpdateUnlock].
func (h *Handle) UpdateUnlock() error {
	return h.unlock(word.Update, &word.UpdateUnlock, (*wait.Handle).Do)
}

// TryWriteLock is [Lock.TryWriteLock].
func (h *Handle) TryWriteLock() (bool, error) { return h.inner().Try(&word.WriteLock) }

// WriteLock is [Lock.WriteLock].
func (h *Handle) WriteLock(ctx context.Context) error { return h.inner().WriteLock(ctx) }

// WriteUnlock is [Lock.WriteUnlock].
func (h *Handle) WriteUnlock() error { return h.inner().WriteUnlock() }

// TryUpgrade is [Lock.TryUpgrade].
func (h *Handle) TryUpgrade() (bool, error) { return h.inner().Try(&word.Upgrade) }

// Upgrade is [Lock.Upgrade].
func (h *Handle) Upgrade(ctx context.Context) error {
	return h.lock(ctx, word.Update, word.Write, &word.Upgrade, (*wait.Handle).Acquire)
}

// TryUpgradeReadToUpdate is [Lock.TryUpgradeReadToUpdate].
func (h *Handle) TryUpgradeReadToUpdate() (bool, error) { return h.inner().Try(&word.ReadToUpdate) }

// TryUpgradeReadToWrite is [Lock.TryUpgradeReadToWrite].
func (h *Handle) TryUpgradeReadToWrite() (bool, error) { return h.inner().Try(&word.ReadToWrite) }

// DowngradeWriteToUpdate is [Lock.DowngradeWriteToUpdate].
func (h *Handle) DowngradeWriteToUpdate() error { return h.inner().Do(&word.WriteToUpdate) }

// DowngradeWriteToRead is [Lock.DowngradeWriteToRead].
func (h *Handle) DowngradeWriteToRead() error { return h.inner().Do(&word.WriteToRead) }

// DowngradeUpdateToRead is [Lock.DowngradeUpdateToRead].
func (h *Handle) DowngradeUpdateToRead() error { return h.inner().Do(&word.UpdateToRead) }

// Read is [Lock.Read].
func (h *Handle) Read(ctx context.Context, fn func() error) error {
	if err := h.ReadLock(ctx); err != nil {
		return err
	}
	return wait.Holding(fn, h.ReadUnlock)
}

// Update is [Lock.Update].
func (h *Handle) Update(ctx context.Context, fn func() error) error {
	if err := h.UpdateLock(ctx); err != nil {
		return err
	}
	return wait.Holding(fn, h.inner().UnlockExclusive)
}

// Write is [Lock.Write].
func (h *Handle) Write(ctx context.Context, fn func() error) error {
	if err := h.WriteLock(ctx); err != nil {
		return err
	}
	return wait.Holding(fn, h.inner().UnlockExclusive)
}
