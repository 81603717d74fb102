package main

import (
	"context"
	"errors"
	"path/filepath"
	"sync/atomic"
	"unsafe"

	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/offheap"
)

// A ledger is the shared data: two balances that add up to zero. The lock table
// can tell that a writer died but not what it was doing, so a writer first saves
// what it will overwrite. The atomics keep its stores in that order.
type ledger struct {
	alice, bob atomic.Int64
	undo       struct{ valid, alice, bob atomic.Int64 }
}

// rollBack does nothing to a ledger that is whole, as Repair demands.
func (l *ledger) rollBack() error {
	if l.undo.valid.Load() != 0 {
		l.alice.Store(l.undo.alice.Load())
		l.bob.Store(l.undo.bob.Load())
		l.undo.valid.Store(0)
	}
	return nil
}

// A bank is one goroutine's access to the ledger.
type bank struct {
	*ledger
	lock    *locktable.Lock
	repairs int

	data  *offheap.File
	table *locktable.Table
	owner *locktable.Owner
}

func openBank(ctx context.Context, dir string) (_ *bank, err error) {
	b := new(bank)
	defer func() {
		if err != nil {
			b.close()
		}
	}()
	if b.data, err = offheap.Create(filepath.Join(dir, "ledger"), int64(unsafe.Sizeof(ledger{}))); err != nil {
		return nil, err
	}
	// A mapping starts on a page boundary, and a ledger holds no pointers.
	b.ledger = (*ledger)(unsafe.Pointer(&b.data.Bytes()[0]))

	config := locktable.Config{Groups: []locktable.Group{{Name: "ledger"}}}
	if b.table, err = locktable.Create(ctx, filepath.Join(dir, "locks"), config); err != nil {
		return nil, err
	}
	if b.owner, err = b.table.NewOwner(); err != nil {
		return nil, err
	}
	if b.lock, err = b.owner.LockAt("ledger", 0); err != nil {
		return nil, err
	}
	return b, nil
}

func (b *bank) close() {
	if b.owner != nil {
		b.owner.Close()
	}
	if b.table != nil {
		b.table.Close()
	}
	if b.data != nil {
		b.data.Close()
	}
}

// transfer moves an amount from Alice to Bob, and calls halfway when it has left
// one and not reached the other.
func (b *bank) transfer(ctx context.Context, amount int64, halfway func()) error {
	for {
		err := b.lock.Write(ctx, func() error {
			b.undo.alice.Store(b.alice.Load())
			b.undo.bob.Store(b.bob.Load())
			b.undo.valid.Store(1)
			b.alice.Add(-amount)
			halfway()
			b.bob.Add(amount)
			b.undo.valid.Store(0)
			return nil
		})
		if !errors.Is(err, locktable.ErrInconsistent) {
			return err
		}
		if err := b.lock.Repair(ctx, b.rollBack); err != nil {
			return err
		}
		b.repairs++
	}
}
