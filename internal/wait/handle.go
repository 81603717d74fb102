// Package wait is how a goroutine waits for a word that has no queue.
package wait

import (
	"context"
	"fmt"

	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/timeout"
	"github.com/seglock/seglock/yield"
)

// A Handle is a word, the file it lies in, and a way to wait for it.
type Handle struct {
	Word     *word.Word
	Gate     *Gate
	Strategy yield.Strategy // nil for the default
	Limit    timeout.Limit
}

// Unowned is the gate of words whose memory is the user's business.
var Unowned Gate

// Sealed is a Handle with nothing exported, from which a public type is defined.
type Sealed struct{ h Handle }

// Seal returns a sealed copy of h.
func (h Handle) Seal() *Sealed { return &Sealed{h} }

// Inner undoes Seal.
func (s *Sealed) Inner() *Handle { return &s.h }

// Load returns the word.
func (h *Handle) Load() uint64 {
	defer h.Gate.KeepAlive()
	return h.Word.Load()
}

// Try makes one attempt at an op that gains something.
func (h *Handle) Try(op *word.Op) (bool, error) {
	if word.Fast && !h.Gate.Closed() && h.Word.CompareAndSwap(op.Drop, op.Grant) {
		return true, nil
	}
	return h.step(op)
}

func (h *Handle) step(op *word.Op) (bool, error) {
	if h.Gate.Closed() {
		return false, closedError(op)
	}
	defer h.Gate.KeepAlive()
	return h.Word.Step(op)
}

// Do applies an op that only gives something up, which closing does not forbid.
func (h *Handle) Do(op *word.Op) error {
	err := h.Word.Do(op)
	h.Gate.KeepAlive()
	return err
}

// UnlockExclusive releases the caller's update or write lock.
func (h *Handle) UnlockExclusive() error {
	defer h.Gate.KeepAlive()
	return h.Word.UnlockExclusive()
}

// WriteLock is Acquire for a write lock that is probably free.
func (h *Handle) WriteLock(ctx context.Context) error {
	if h.Gate.Closed() || !h.Word.TakeWrite() {
		return h.Acquire(ctx, &word.WriteLock)
	}
	if h.Word.Unwanted() {
		return nil
	}
	return h.Passed(ctx)
}

// TryWrite finishes a try for the write lock of a plain lock, which the caller may
// have taken already, whatever the wait count.
//
//go:noinline
func TryWrite(w *word.Word, taken bool) (bool, error) {
	if taken {
		if word.Valid(w.Load()) {
			return true, nil
		}
		_ = w.Do(&word.WriteUnlock)
	}
	return w.Step(&word.WriteLock)
}

// WriteUnlock is Do for the write lock.
func (h *Handle) WriteUnlock() error {
	if h.Word.DropWrite() {
		return nil
	}
	return h.Do(&word.WriteUnlock)
}

// AcquireWrite is Acquire for the write lock, which the caller may have taken
// already, past a registered writer.
//
//go:noinline
func AcquireWrite(ctx context.Context, w *word.Word, taken bool) error {
	h := Handle{Word: w, Gate: &Unowned}
	if taken {
		return h.Passed(ctx)
	}
	return h.Acquire(ctx, &word.WriteLock)
}

// Acquire is Handle.Acquire for a plain lock with default settings. The write lock
// needs AcquireWrite.
//
//go:noinline
func Acquire(ctx context.Context, w *word.Word, op *word.Op) error {
	if ok, err := w.Step(op); ok || err != nil {
		return err
	}
	h := Handle{Word: w, Gate: &Unowned}
	return h.wait(ctx, op, false)
}

// plain reports whether the caller's choices leave room for nothing but polling.
func (h *Handle) plain(t *budget.Timer) bool {
	return h.Strategy != nil || t.Counted() || t.Left() < backOffFor+Round+SpinFor
}

// Acquire makes attempts at op until one succeeds or the wait must end.
func (h *Handle) Acquire(ctx context.Context, op *word.Op) error {
	switch ok, err := h.step(op); {
	case !ok && err == nil:
		return h.wait(ctx, op, false)
	case ok && op == &word.WriteLock && !h.Word.Unwanted():
		return h.Passed(ctx)
	default:
		return err
	}
}

func (h *Handle) wait(ctx context.Context, op *word.Op, behind bool) error {
	h.Gate.Enter()
	defer h.Gate.Leave()
	if h.Gate.Closed() {
		return closedError(op)
	}
	w := waiter{Handle: *h, ctx: ctx, op: op}
	defer w.withdraw() // on every way out, a strategy's panic included
	return w.wait(behind)
}

func closedError(op *word.Op) error { return fmt.Errorf("%s: %w", op.Name, ErrClosed) }
