package rwulock

import (
	"context"

	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
)

// Each hot method is one CAS for a lock that nobody else wants, and one call for
// every other case, or where word.TakeRead does not bet. The slow function is a
// parameter because the inliner charges a third as much for calling one, and that
// is what lets the methods inline.

func try(w *word.Word, from, to uint64, op *word.Op, slow func(*word.Word, *word.Op) (bool, error)) (bool, error) {
	if word.Fast && w.CompareAndSwap(from, to) {
		return true, nil
	}
	return slow(w, op)
}

func lock(ctx context.Context, w *word.Word, from, to uint64, op *word.Op, slow func(context.Context, *word.Word, *word.Op) error) error {
	if word.Fast && w.CompareAndSwap(from, to) {
		return nil
	}
	return slow(ctx, w, op)
}

func unlock(w *word.Word, from uint64, op *word.Op, slow func(*word.Word, *word.Op) error) error {
	if word.Fast && w.CompareAndSwap(from, 0) {
		return nil
	}
	return slow(w, op)
}

func readLock(ctx context.Context, w *word.Word, slow func(context.Context, *word.Word, *word.Op) error) error {
	if w.TakeRead() {
		return nil
	}
	return slow(ctx, w, &word.ReadLock)
}

func readUnlock(w *word.Word, slow func(*word.Word, *word.Op) error) error {
	if w.DropRead() {
		return nil
	}
	return slow(w, &word.ReadUnlock)
}

// The write lock's three are all 32 bits wide: a CAS of another width than the one
// before it stalls the CPU.

func tryWrite(w *word.Word, slow func(*word.Word, bool) (bool, error)) (ok bool, err error) {
	if ok = w.TakeWrite(); !ok || !w.Unwanted() {
		ok, err = slow(w, ok)
	}
	return
}

func writeLock(ctx context.Context, w *word.Word, slow func(context.Context, *word.Word, bool) error) error {
	taken := w.TakeWrite()
	if taken && w.Unwanted() {
		return nil
	}
	return slow(ctx, w, taken)
}

func writeUnlock(w *word.Word, slow func(*word.Word, *word.Op) error) error {
	if w.DropWrite() {
		return nil
	}
	return slow(w, &word.WriteUnlock)
}

func (h *Handle) lock(ctx context.Context, from, to uint64, op *word.Op, slow func(*wait.Handle, context.Context, *word.Op) error) error {
	in := h.inner()
	if word.Fast && !in.Gate.Closed() && in.Word.CompareAndSwap(from, to) {
		return nil
	}
	return slow(in, ctx, op)
}

func (h *Handle) unlock(from uint64, op *word.Op, slow func(*wait.Handle, *word.Op) error) error {
	if word.Fast && h.inner().Word.CompareAndSwap(from, 0) {
		return nil
	}
	return slow(h.inner(), op)
}

func (h *Handle) readLock(ctx context.Context, slow func(*wait.Handle, context.Context, *word.Op) error) error {
	in := h.inner()
	if !in.Gate.Closed() && in.Word.TakeRead() {
		return nil
	}
	return slow(in, ctx, &word.ReadLock)
}

func (h *Handle) readUnlock(slow func(*wait.Handle, *word.Op) error) error {
	if h.inner().Word.DropRead() {
		return nil
	}
	return slow(h.inner(), &word.ReadUnlock)
}
