package engine

import (
	"log/slog"
	"slices"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/word"
)

// Recovery where no outsider shares the word. The records of the dead may be in
// mid-step, so it goes by the living instead: whatever the word has beyond their shares
// is the dead's.

// A count is a word and the sum of the living's shares in it, at one instant.
type count struct {
	state, living uint64
	unsure        bool // the living would not hold still, and the sums mean nothing
}

// census bars locks and counts them. It reads the records of the living, the words,
// and the records again. A step that begins once a lock is barred can only lower a
// share. So if no record was in mid-step and the sums agree, they all held when the
// word was read.
func (t *Table) census(locks []Lock, left map[uint32][]found) ([]count, error) {
	if len(locks) == 0 {
		return nil, nil
	}
	counts, byID, isDead := make([]count, len(locks)), map[uint32]int{}, map[*atom.Uint64]bool{}
	for i, l := range locks {
		l.line().flags.Or(barred)
		byID[l.ID()] = i
		for _, e := range left[l.ID()] {
			isDead[e.cell] = true
		}
	}
	var sums [2][]uint64
	for pass := range sums {
		v, err := t.refresh()
		if err != nil {
			return nil, err
		}
		sums[pass] = make([]uint64, len(locks))
		for e := range t.records(v) {
			if i, counted := byID[e.id()]; counted && !isDead[e.cell] {
				sums[pass][i] += e.before().bits()
				counts[i].unsure = counts[i].unsure || !e.settled()
			}
		}
		for i, l := range locks {
			if c := &counts[i]; pass == 0 {
				c.state, c.living = l.word().Load(), sums[0][i]
			} else if sums[1][i] != c.living {
				c.unsure = true
			}
		}
	}
	return counts, nil
}

// exclusive reports whether the excess includes an update or write lock.
func (c count) exclusive() bool { return c.state&^c.living&(word.Update|word.Write) != 0 }

// covers reports whether the word has all that the living are said to have.
func (c count) covers() bool {
	return c.living&word.Readers <= c.state&word.Readers && c.living/word.Waiter <= c.state/word.Waiter &&
		c.living&^c.state&(word.Update|word.Write) == 0
}

// recount takes the excess off the word. Only a recovery changes it, so it can be
// subtracted at any time after the census, whatever the living do meanwhile.
func (l Lock) recount(c count, dead []found) {
	writer, pid := slices.IndexFunc(dead, found.mayHaveWritten), 0
	deadWrote := writer >= 0
	if deadWrote {
		pid = dead[writer].pid
	}
	if deadWrote && c.exclusive() || !word.Valid(c.state) {
		l.mark(pid) // before anyone can get in
	}
	l.word().Add(c.living - c.state)
	// If this process dies once the lock is open, a later recovery must not take them for the writer of its own excess.
	for _, e := range dead {
		e.cell.Store(e.with(0, 0))
	}
	l.recovered(dead)
}

// mark says that the data may be half written, by a process if that is known.
func (l Lock) mark(pid int) {
	l.line().deadPID.Store(uint64(pid))
	if l.line().flags.Or(inconsistent)&inconsistent == 0 {
		l.note(slog.LevelWarn, "lock marked inconsistent", slog.Int("pid", pid))
	}
}

// recovered follows the undoing of some records.
func (l Lock) recovered(dead []found) {
	l.group.counters.recovered.Add(1)
	l.note(slog.LevelInfo, "lock recovered", slog.Int("pid", dead[0].pid), slog.Bool("suspect", l.line().flags.Load()&suspects != 0))
}
