package locktable

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/clock"
)

// Nothing that a recovery does depends on its being finished. The slots of the
// dead are freed last, so if it dies too, the next one finds the same work.

const (
	// A process whose goroutines sleep wakes on each beat, and asks the kernel who is
	// alive. That leaves half of the promised 100 ms for a busy machine.
	beat = 50 * time.Millisecond
	// inquestInterval is how often it may ask if it is awake anyway.
	inquestInterval = 10 * time.Millisecond
	// retryInterval replaces both while a recovery is known to be unfinished.
	retryInterval = time.Millisecond
)

// Recover undoes what dead processes have left, and returns when that is done.
// Opening a table and waiting for its locks do this too, so few programs need it.
func (t *Table) Recover(ctx context.Context) error {
	return t.persist(ctx, "recover", func() bool { _, done := t.recover(); return done })
}

// persist calls done until it returns true.
func (t *Table) persist(ctx context.Context, call string, done func() bool) error {
	t.gate.Enter()
	defer t.gate.Leave()
	for timer := budget.Start(ctx, budget.Limit{}); ; clock.Sleep(retryInterval) {
		if err := t.writable(); err != nil {
			return fmt.Errorf("%s: %w", call, err)
		}
		if done() {
			return nil
		}
		if err := timer.Next(); err != nil {
			return fmt.Errorf("%s: a living process is stopped in the middle of a step: %w", call, err)
		}
	}
}

// inquest recovers if it is time to look again, and reports whether it found
// anyone dead. It never waits.
func (t *Table) inquest() bool {
	now, due := t.sys.now(), t.nextInquest.Load()
	if int64(now) < due || !t.nextInquest.CompareAndSwap(due, int64(now+inquestInterval)) {
		return false
	}
	t.gate.Enter()
	defer t.gate.Leave()
	if t.gate.Closed() {
		return false
	}
	found, done := t.recover()
	if t.unfinished.Store(!done); !done {
		t.nextInquest.Store(int64(now + retryInterval))
	}
	return found
}

// deadSlots returns the slots whose process is dead.
func (t *Table) deadSlots() (dead []int) {
	alive := map[uint64]bool{0: true, t.id: true}
	slots := t.used()
	for i := range slots {
		process := slots[i].process.Load()
		if _, known := alive[process]; !known {
			alive[process] = t.sys.alive(process)
		}
		// It may have given the slot up, to a living process, before it ended.
		if !alive[process] && slots[i].process.Load() == process {
			dead = append(dead, i)
		}
	}
	return dead
}

// exclusively runs fn unless another recovery is under way, and returns its result.
func (t *Table) exclusively(fn func() bool) bool {
	if !t.recovery.TryLock() {
		return false
	}
	defer t.recovery.Unlock()
	if !t.sys.tryRecovering() {
		return false
	}
	defer t.sys.doneRecovering()
	return fn()
}

func (t *Table) recover() (found, done bool) {
	if len(t.deadSlots()) == 0 {
		return false, true
	}
	return true, t.exclusively(t.bury)
}

// bury undoes all that the dead have left, and reports whether it finished.
func (t *Table) bury() bool {
	dead := t.deadSlots() // again: an earlier recovery may have freed some
	changed := false
	var locks []int
	for _, d := range dead {
		if t.slots[d].want.Swap(0) != 0 {
			changed = true
		}
		for i := range t.lines {
			if !note(t.note(d, i).Load()).empty() {
				locks = append(locks, i)
			}
		}
	}
	slices.Sort(locks)
	var closed []site
	for _, i := range slices.Compact(locks) {
		s := t.site(i)
		if !s.group.Outsiders {
			s.line.flags.Or(barred)
			closed = append(closed, s)
			continue
		}
		for _, d := range dead {
			s.undoProven(d)
		}
		changed = true
		s.group.counters.recovered.Add(1)
	}
	done := true
	for i, count := range t.census(closed, dead) {
		if count.unsure { // the lock stays barred, so that the living will hold still
			done = false
			continue
		}
		closed[i].recount(count, dead)
		changed = true
	}
	// The dead may have owed a wake-up on any lock, even one they have no note on.
	if done && len(dead) > 0 || changed {
		t.wakeAll()
	}
	for _, d := range dead {
		if done || t.holdsNothing(d) && changed {
			t.slots[d].process.Store(0)
		}
	}
	return done
}

func (t *Table) holdsNothing(slot int) bool {
	for i := range t.lines {
		if !note(t.note(slot, i).Load()).empty() {
			return false
		}
	}
	return true
}

func (t *Table) wakeAll() {
	slots := t.used()
	for i := range slots {
		if slots[i].want.Load() != 0 {
			// Not wake: the dead may have raised the flag and not rung.
			slots[i].woken.Store(1)
			t.ring(t.bell(slots[i].process.Load()))
		}
	}
}
