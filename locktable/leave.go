package locktable

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"time"

	"github.com/seglock/seglock/internal/mapped"
)

// Close ends the waits of the table's owners and makes their acquires fail with
// offheap.ErrClosed. It may be called while they are in use.
//
// It takes no lock away. If an owner holds one, it can still release it, and the
// table stays in use until that owner is closed. Close owners first where you can:
// each takes a slot until it is closed or collected. Closing again does nothing.
func (t *Table) Close() error {
	if t.id != 0 {
		t.nextInquest.Store(0)
		t.inquest() // while the dead's notes are still sure to be proof
		go t.ringOnClose()
	}
	if !t.gate.Close() {
		return nil
	}
	if t.id == 0 {
		return t.files.close()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.leave()
}

func (t *Table) ringOnClose() {
	<-t.gate.Done()
	t.ring(t.bell(t.id))
	t.gate.KeepAlive()
}

// leave gives up as much of a closed table as its remaining owners allow.
func (t *Table) leave() (err error) {
	f := t.files
	t.gate.Close() // an owner's Close may be here before a recovery has ended, whose file lock it needs
	if !f.table.Closed() {
		for o := range t.owners {
			if !t.holdsNothing(o.index) {
				return nil
			}
		}
		close(t.left)
		err = errors.Join(closeAll(f.heir, f.foreignHeir), t.markClean(), closeAll(f.foreign, f.table), f.claim.Close())
		// An open owner may be about to write a note, for an acquire that will then be
		// taken back. Its slot must not look dead until it cannot.
		runtime.AddCleanup(t, func(life *mapped.File) { _ = life.Close() }, f.life) // nobody is left to tell
	}
	if len(t.owners) == 0 {
		err = errors.Join(err, f.life.Close())
	}
	return err
}

// markClean records, if this is the last user, that the table is no longer in use.
func (t *Table) markClean() error {
	f := t.files
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	// Without the opening lock the table just stays marked as in use.
	locked := f.table.Lock(ctx, opening, mapped.Exclusive) == nil
	if err := f.life.Unlock(inUse); err != nil || !locked {
		return err
	}
	used, err := f.table.LockedByOthers(inUse, mapped.Exclusive)
	if !used && err == nil {
		if err = f.table.OS().Sync(); err == nil {
			t.dirty.Store(0)
		}
	}
	return errors.Join(err, f.table.Unlock(opening))
}

// Inherit makes this table's holds count as alive for as long as cmd, or any
// descendant that keeps its descriptors, outlives this process. Children otherwise
// keep nothing alive. Call it before starting cmd. It fails on Windows.
//
// It appends to cmd.ExtraFiles. The descriptors that it adds are read-only, have numbers
// from 10 up, and displace none that cmd would have inherited.
func (t *Table) Inherit(cmd *exec.Cmd) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.bequeath(cmd); err != nil {
		return fmt.Errorf("pass a table on to a child: %w", err)
	}
	return nil
}

func (t *Table) bequeath(cmd *exec.Cmd) (err error) {
	if runtime.GOOS == "windows" {
		return errors.ErrUnsupported
	}
	if err := t.writable(); err != nil {
		return err
	}
	f := &t.files
	var bequest []*os.File
	if f.foreign != nil { // first: being in use vouches for this lock
		if f.foreignHeir == nil {
			if f.foreignHeir, err = f.foreign.Heir(mapped.Range{}); err != nil {
				return err
			}
		}
		bequest = append(bequest, f.foreignHeir.OS())
	}
	if f.heir == nil {
		if f.heir, err = f.table.Heir(heirsOf(t.id), inUse); err != nil {
			return err
		}
	}
	return mapped.Bequeath(cmd, slices.Concat(bequest, []*os.File{f.heir.OS()}, f.claim.Files())...)
}
