package engine

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/mapped"
)

// Nothing that a recovery does depends on its being finished. The blocks of the dead
// are freed last, so if it dies too, the next one finds the same work.

// Recover undoes what dead processes have left, and returns when that is done.
func (t *Table) Recover(ctx context.Context) error {
	return t.persist(ctx, func() (bool, error) {
		v, err := t.refresh()
		if dead, _ := t.fates().anyDead(v, math.MaxInt); !dead {
			return err == nil, err
		}
		return t.exclusively(t.undoDead)
	})
}

// persist calls try until it is done.
func (t *Table) persist(ctx context.Context, try func() (done bool, err error)) error {
	defer t.news.publish()
	t.enter()
	defer t.exit()
	for timer := budget.Start(ctx, budget.Limit{}); ; t.sys.park(ctx, nil, t.retryInterval(), true) {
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
		v.blocks[number].records(func(e found) bool {
			if blocks[number].gone(e.record) {
				left[e.id()] = append(left[e.id()], e)
			}
			return true
		})
	}
	if done, err = t.undo(v, left); !done || err != nil {
		return false, err
	}
	// The dead may have owed a wake-up on any lock, even one they have no record of.
	t.latest().eachPlace(func(slot *atom.Uint64, p place, bucket uint32) {
		if home := t.flagWoken(queuer{slot, p}); home != nil {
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

// eachPlace visits those of all locks. An extent has the same number of slots for each bucket, in order.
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
			l.noteDeaths(records)
			l.finishRecovery(records)
		case l.group.Outsiders:
			l.noteDeaths(records)
			for _, e := range records {
				l.undoProven(e, true)
			}
			l.recovered(records)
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
		l.noteDeaths(left[l.ID()])
		l.recount(c, left[l.ID()])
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
