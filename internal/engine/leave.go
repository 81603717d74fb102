package engine

import (
	"context"
	"errors"
	"time"

	"github.com/seglock/seglock/internal/mapped"
)

// Close ends the waits and refuses acquires. It takes no hold away: the process stays
// in the table until the last is released.
func (t *Table) Close() error { return mapped.Guard(t.close) }

func (t *Table) close() error {
	defer t.news.publish()
	if t.id != 0 {
		t.nextTry.Store(0)
		t.lookInPassing() // while the records of the dead are still sure to be trusted
	}
	first := !t.closed.Swap(true)
	t.refusing.Store(true)
	if first && t.id != 0 {
		t.signal(t.home)
	}
	for n := t.calls.Load(); n != 0; n = t.calls.Load() {
		t.sys.yield(&t.calls, n)
	}
	t.drained.Store(true)
	return t.leave()
}

// leave gives up the blocks and the files of a closed table, once it holds nothing.
func (t *Table) leave() (err error) {
	if !t.drained.Load() || !t.idle() || t.left.Swap(true) {
		return nil
	}
	for _, b := range t.cells.blocks {
		b.owner.Store(0)
	}
	if t.id != 0 {
		err = errors.Join(t.sys.disinherit(), t.markClean())
	}
	return errors.Join(err, t.sys.close())
}

// markClean records, if this is the last user, that the table is no longer in use. Of several
// that leave at once, the last to drop its lock sees no other.
func (t *Table) markClean() error {
	// The next to open the table must not find this process alive, or it would not tidy.
	_, err1 := t.sys.setLock(byteOf(lives, t.id), mapped.Unlocked)
	_, err2 := t.sys.setLock(inUse, mapped.Unlocked)
	if err := errors.Join(err1, err2); err != nil || t.mayBeLocked(inUse) {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if locked := t.sys.lockOpening(ctx) == nil; !locked { // the table just stays marked as in use
		return nil
	}
	var err error
	if !t.mayBeLocked(inUse) {
		if err = t.sys.sync(); err == nil {
			t.shared.dirty.Store(0)
		}
	}
	_, failed := t.sys.setLock(opening, mapped.Unlocked)
	return errors.Join(err, failed)
}
