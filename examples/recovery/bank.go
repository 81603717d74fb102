package main

import (
	"context"
	"path/filepath"
	"sync/atomic"

	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

// A ledger is the shared data: two balances that add up to zero. The lock can tell
// that a writer died but not what it was doing, so a writer first saves what it will
// overwrite. The atomics keep its stores in that order.
type ledger struct {
	lock       rwulock.Lock
	alice, bob atomic.Int64
	undo       struct{ valid, alice, bob atomic.Int64 }
}

// A bank is one process's access to the ledger.
type bank struct {
	*ledger
	table   *locktable.Table
	repairs int
}

func openBank(ctx context.Context, dir string) (b *bank, err error) {
	b = new(bank)
	b.ledger, b.table, err = locktable.Embed[ledger](ctx, filepath.Join(dir, "ledger"),
		locktable.EmbedOptions{AllTracked: true, Repair: b.rollBack})
	return b, err
}

// rollBack runs under the write lock, before the first acquire that follows a kill. It
// does nothing to a ledger that is whole.
func (b *bank) rollBack(context.Context, string) error {
	if b.repairs++; b.undo.valid.Load() != 0 {
		b.alice.Store(b.undo.alice.Load())
		b.bob.Store(b.undo.bob.Load())
		b.undo.valid.Store(0)
	}
	return nil
}

// transfer moves an amount from Alice to Bob, and calls halfway when it has left
// one and not reached the other.
func (b *bank) transfer(ctx context.Context, amount int64, halfway func()) error {
	return b.table.Of(&b.lock).Do(ctx, rwulock.Write, func(locktable.Hold) error {
		b.undo.alice.Store(b.alice.Load())
		b.undo.bob.Store(b.bob.Load())
		b.undo.valid.Store(1)
		b.alice.Add(-amount)
		halfway()
		b.bob.Add(amount)
		b.undo.valid.Store(0)
		return nil
	})
}
