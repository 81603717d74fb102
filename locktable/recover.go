package locktable

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/timeout"
)

// Nothing that a recovery does depends on its being finished. The slots of the
// dead are freed last, so if it dies too, the next one finds the same work.

const (
	// inquestInterval is how often a process that is held up asks the kernel who
	// is alive. It leaves most of the promised 100 ms for a busy machine.
	inquestInterval = 20 * time.Millisecond
	// retryInterval is the same while a recovery is known to be unfinished.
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
	for timer := (timeout.Limit{}).Start(ctx); ; clock.Sleep(retryInterval) {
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
	if !done {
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
	done := true
	for _, i := range slices.Compact(locks) {
		s := t.site(i)
		if s.group.Outsiders {
			for _, d := range dead {
				s.undoProven(d)
			}
		} else if !s.recount(dead) {
			done = false
			continue
		}
		changed = true
		s.group.counters.recovered.Add(1)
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

// recount removes the shares of the dead from a word that is closed to outsiders.
// Their notes may be in mid-step, so it goes by the living instead: whatever the
// word has beyond their shares is the dead's. Only a recovery changes that excess,
// so it can be subtracted at any later time, whatever the living do meanwhile.
//
// It returns false, and leaves the lock barred, if the living would not hold still.
func (s *site) recount(dead []int) bool {
	s.line.flags.Or(barred)
	state, living, ok := s.census(dead)
	if !ok {
		return false
	}
	if dirties(state, living) {
		s.line.flags.Or(inconsistent) // before anyone can get in
	}
	s.word.Add(living - state)
	s.line.flags.And(^barred)
	for _, d := range dead {
		settle(s.table.note(d, s.index), 0)
	}
	return true
}

// dirties reports whether going from state to living takes away a hold that may
// have been writing.
func dirties(state, living uint64) bool {
	return state&^living&(word.Update|word.Write) != 0 || !word.Valid(state)
}

// census returns the word and the sum of the living's shares at one instant. It
// reads their notes, the word, and the notes again: if none was in mid-step and
// none has changed, they all held when the word was read. Barring the lock only
// makes that likely. A newcomer that slips past the bar changes its note too.
func (s *site) census(dead []int) (state, living uint64, ok bool) {
	collect := func() (notes []note) {
		for i := range s.table.used() {
			if _, isDead := slices.BinarySearch(dead, i); !isDead {
				notes = append(notes, note(s.table.note(i, s.index).Load()))
			}
		}
		return notes
	}
	notes := collect()
	for _, n := range notes {
		if !n.settled() {
			return 0, 0, false
		}
		living += n.before().bits()
	}
	state = s.word.Load()
	return state, living, slices.Equal(notes, collect())
}
