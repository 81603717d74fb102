package engine

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/mapped"
)

// Nothing that a recovery does depends on its being finished. The blocks of the dead
// are freed last, so if it dies too, the next one finds the same work.

const (
	// A process that has waiters asks the kernel on each beat who is alive. That leaves
	// half of the promised 100 ms for a busy machine.
	beat = 50 * time.Millisecond
	// checkInterval is how often it may ask if it is awake anyway.
	checkInterval = 10 * time.Millisecond
	// retryInterval replaces both while a recovery is known to be unfinished.
	retryInterval = time.Millisecond
)

// Recover undoes what dead processes have left, and returns when that is done.
func (t *Table) Recover(ctx context.Context) error {
	return t.persist(ctx, func() (bool, error) { _, done, err := t.recover(); return done, err })
}

// persist calls try until it is done.
func (t *Table) persist(ctx context.Context, try func() (done bool, err error)) error {
	t.enter()
	defer t.exit()
	for timer := budget.Start(ctx, budget.Limit{}); ; t.sys.park(ctx, nil, retryInterval, true) {
		if err := t.Refusal(); err != nil {
			return err
		}
		if done, err := try(); done || err != nil {
			return err
		}
		if err := timer.Next(); err != nil {
			return fmt.Errorf("a living process is stopped in the middle of a step: %w", err)
		}
	}
}

// checkForDead recovers if it is time to look again, and reports whether it found
// anyone dead. It never waits.
func (t *Table) checkForDead() bool {
	due := t.nextCheck.Load()
	now := t.sys.now()
	// A time further ahead than the interval is from another clock, a synctest bubble's.
	if due-uint64(now)-1 < uint64(checkInterval) || !t.nextCheck.CompareAndSwap(due, uint64(now+checkInterval)) {
		return false
	}
	t.enter()
	defer t.exit()
	if t.refusing.Load() {
		return false
	}
	some, done, err := t.recover()
	// An error leaves the work for the next check. Recover is there to report it.
	if t.unfinished.Store(!done && err == nil); t.unfinished.Load() {
		t.nextCheck.Store(uint64(now + retryInterval))
	}
	return some
}

func (t *Table) untilNextCheck() time.Duration {
	if t.unfinished.Load() {
		return retryInterval
	}
	return untilNext(beat, t.sys.now())
}

// untilNext returns the time to the next multiple of an interval.
func untilNext(interval, now time.Duration) time.Duration {
	return interval - time.Duration(uint64(now)%uint64(interval))
}

func (t *Table) recover() (some, done bool, err error) {
	v, err := t.refresh()
	if len(t.fates().deadBlocks(v)) == 0 {
		return false, err == nil, err
	}
	done, err = t.exclusively(t.undoDead)
	return true, done, err
}

// exclusively runs fn unless another recovery is under way, and returns its result.
func (t *Table) exclusively(fn func() (bool, error)) (done bool, err error) {
	if !t.recovering.CompareAndSwap(0, 1) {
		return false, nil
	}
	defer t.recovering.Store(0)
	if ok, err := t.sys.setLock(recovering, mapped.Exclusive); !ok {
		return false, err
	}
	done, err = fn()
	if _, failed := t.sys.setLock(recovering, mapped.Unlocked); err == nil {
		err = failed
	}
	return done, err
}

// undoDead undoes all that the dead have left, and reports whether it finished.
func (t *Table) undoDead() (done bool, err error) {
	fates := t.fates()
	var v *view
	var blocks map[int]fate
	// The view has to have all that they added, so it is checked once they are known dead.
	for v == nil || !v.current() {
		if v, err = t.refresh(); err != nil {
			return false, err
		}
		blocks = fates.deadBlocks(v)
	}
	if len(blocks) == 0 {
		return true, nil
	}
	v.eachPlace(func(slot *atom.Uint64, p place, _ uint32) {
		if blocks[p.process()] != alive {
			slot.Store(0)
		}
	})
	left, numbers := map[uint32][]found{}, slices.Sorted(maps.Keys(blocks))
	for _, number := range numbers {
		for e := range t.records(&view{blocks: v.blocks[number : number+1]}) {
			if blocks[number].gone(e.record) {
				left[e.id()] = append(left[e.id()], e)
			}
		}
	}
	if done, err = t.undo(v, left); !done || err != nil {
		return false, err
	}
	// The dead may have owed a wake-up on any lock, even one they have no record of.
	t.latest().eachPlace(func(slot *atom.Uint64, p place, bucket uint32) {
		if home := t.flagWoken(shown{slot, p}); home != nil {
			t.notify(home, bucket)
		}
	})
	for _, number := range numbers {
		if b := v.blocks[number]; blocks[number] == dead {
			b.inherited.Store(0)
			b.owner.Store(0)
		} else {
			b.inherited.Store(1)
		}
	}
	return true, nil
}

func (v *view) eachPlace(visit func(slot *atom.Uint64, p place, bucket uint32)) {
	for _, extent := range v.places {
		for i := range extent {
			if p := place(extent[i].Load()); p != 0 {
				visit(&extent[i], p, uint32(i/(len(extent)/placeBuckets)))
			}
		}
	}
}

// undo takes the records of the dead off their locks, and reports whether that was all.
func (t *Table) undo(v *view, left map[uint32][]found) (done bool, err error) {
	var counted []Lock
	for _, id := range slices.Sorted(maps.Keys(left)) {
		l, exists := v.lock(id)
		switch records := left[id]; {
		case !exists:
			discard(records)
		case !slices.ContainsFunc(records, func(e found) bool { return e.record&sharesMask != 0 }):
			l.finishRecovery(records)
		case l.group.Outsiders:
			for _, e := range records {
				l.undoProven(e, true)
			}
			l.group.counters.recovered.Add(1)
			l.finishRecovery(records)
		default:
			counted = append(counted, l)
		}
	}
	counts, err := t.census(counted, left)
	done, namesMarked := err == nil, false
	for i, c := range counts {
		l := counted[i]
		if c.unsure { // it stays barred, so that the living will hold still
			done = false
			continue
		}
		l.recount(c, slices.ContainsFunc(left[l.ID()], found.mayHaveWritten))
		l.finishRecovery(left[l.ID()])
		namesMarked = namesMarked || l.group.named() && l.Marked()
	}
	if namesMarked { // a restart marks a group's locks anyway, but not a name that the disk lacks
		err = t.sys.sync()
	}
	return done, err
}

// finishRecovery opens l again. A process that died in a recovery of its own has left a
// record of each lock that it barred, or found one there.
func (l Lock) finishRecovery(records []found) {
	l.line().flags.And(^barred)
	l.wakeAll()
	discard(records)
}

func discard(records []found) {
	for _, e := range records {
		e.wait.Store(0)
		e.cell.Store(e.freed())
	}
}
