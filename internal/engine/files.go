package engine

import (
	"errors"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"time"

	"github.com/seglock/seglock/internal/mapped"
)

// What an open table does with its real files.

// nameCheck is how often a table looks whether another file has taken its name. In a
// crowd the later processes look more seldom.
const nameCheck = 10 * slowBeat

// watchOver closes a table that is superseded. It also recovers on behalf of outsiders,
// who are held up by the dead as much as the table's own waiters are but cannot do
// anything about it.
func (k *kernel) watchOver(t *Table) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	every := nameCheck * time.Duration(1+t.number/(fullCrowd/2))
	now := func() time.Duration { return k.wall() + t.stagger() }
	for checked := now() / every; ; {
		pause := untilNext(every, now())
		if t.hasOutsiders() {
			pause = t.watchForOutsiders(pause)
		}
		timer.Reset(pause)
		select {
		case <-timer.C:
		case <-k.closed:
			return
		}
		if now()/every == checked {
			continue
		}
		checked = now() / every
		if cause := k.table.Superseded(); cause != nil && !t.closed.Load() {
			t.superseded.Store(&cause)
			_ = t.Close() // every later call reports the cause, which matters more
		}
	}
}

func (t *Table) hasOutsiders() bool {
	t.enter()
	defer t.exit()
	return !t.refusing.Load() && slices.ContainsFunc(t.latest().groups, func(g *Group) bool { return g.Outsiders })
}

// Check reports whether the table's files still have their names and lengths.
func (t *Table) Check() error {
	if t.closed.Load() {
		return t.Refusal()
	}
	k := t.sys.(*kernel)
	if err := k.table.Check(); err != nil || k.foreign == nil {
		return err
	}
	return k.foreign.Check()
}

// Inherit gives cmd read-only descriptors whose file locks keep this process's holds
// alive. Its waits die with it.
func (t *Table) Inherit(cmd *exec.Cmd) (err error) {
	if runtime.GOOS == "windows" {
		return errors.ErrUnsupported
	}
	t.enter()
	defer t.exit()
	if err := t.Refusal(); err != nil {
		return err
	}
	k := t.sys.(*kernel)
	k.mu.Lock()
	defer k.mu.Unlock()
	var bequest []*os.File
	if k.foreign != nil { // first: being in use vouches for this lock
		if k.foreignHeir == nil {
			if k.foreignHeir, err = k.foreign.Heir(k.foreignLock); err != nil {
				return err
			}
		}
		bequest = append(bequest, k.foreignHeir.OS())
	}
	if k.heir == nil {
		if k.heir, err = k.table.Heir(byteOf(heirs, t.id), inUse); err != nil {
			return err
		}
	}
	return mapped.Bequeath(cmd, slices.Concat(bequest, []*os.File{k.heir.OS()}, k.claim.Files())...)
}

// Witness returns a read-only file whose locks go on counting as a user of the table, once
// t is closed. That keeps the records of the dead trusted. So for as long as it is open, the
// caller must keep Chronicle's recovery out of the foreign file.
func (t *Table) Witness() (*mapped.File, error) {
	return t.sys.(*kernel).table.Heir(byteOf(heirs, t.id), inUse)
}

// guarded runs a goroutine of the table's own, whose fault no caller could recover from.
// If the file is truncated under it, the table refuses acquires from then on.
func (t *Table) guarded(fn func()) {
	if cause := mapped.Guard(func() error { fn(); return nil }); cause != nil {
		t.superseded.Store(&cause)
		t.refusing.Store(true)
		t.lists.each((*waitList).wakeEach)
	}
}
