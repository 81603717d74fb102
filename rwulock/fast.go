package rwulock

import (
	"context"

	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
)

// Each hot method is one CAS for a lock that nobody else wants, and one call for
// every other case. A read leaves that CAS out unless word.Bets. The slow function
// is a parameter because the inliner charges a third as much for calling one, and
// that is what lets the methods inline.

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

// These two take the Lock, since &l.w ahead of the test would cost a load of the word, as a nil check.

func (l *Lock) readLock(ctx context.Context, slow func(context.Context, *word.Word, *word.Op) error) error {
	if word.Bets() && l.w.CompareAndSwap(0, word.Reader) {
		return nil
	}
	return slow(ctx, &l.w, &word.ReadLock)
}

func (l *Lock) readUnlock(slow func(*word.Word, *word.Op) error) error {
	if word.Bets() && l.w.CompareAndSwap(word.Reader, 0) {
		return nil
	}
	return slow(&l.w, &word.ReadUnlock)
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

func handleReadLock(ctx context.Context, in *wait.Handle, slow func(*wait.Handle, context.Context, *word.Op) error) error {
	if word.Bets() && !in.Gate.Closed() && in.Word.CompareAndSwap(0, word.Reader) {
		return nil
	}
	return slow(in, ctx, &word.ReadLock)
}

func handleReadUnlock(in *wait.Handle, slow func(*wait.Handle, *word.Op) error) error {
	if word.Bets() && in.Word.CompareAndSwap(word.Reader, 0) {
		return nil
	}
	return slow(in, &word.ReadUnlock)
}
