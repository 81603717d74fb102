//go:build seglock_sim

package engine

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/ledger"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/testkit/sim"
)

// The kernel as a simulated process sees it: one file, its file locks, futexes and time.

// A process implements system.
type process struct {
	*sim.Process
	*stage
	table    *Table
	files    []fileLock
	heir     *process // the child that has inherited its holds
	sleepsOn *atom.Uint32
	ledger   []ledger.Line // of a JVM with the agent

	kept    *user // has the hold that was taken before the run
	unlocks int   // of that hold, which succeeded
	closing bool
}

type fileLock struct {
	mapped.Range
	kind mapped.Kind
}

var simOrigin = origin{boot: 1, file: identity{2, 3}}

func (p *process) origin() origin { return simOrigin }
func (p *process) sync() error    { return nil }

func (p *process) size() (int64, error) {
	p.Step(false)
	p.Observe(uint64(p.length))
	return p.length, nil
}

func (p *process) grow(size int64) error {
	if p.Step(true); size > foreignAt {
		return fmt.Errorf("the simulated disk has no room for %d bytes", size)
	}
	p.length = max(p.length, size)
	return nil
}

func (p *process) mapOwn(off, n int64) ([]byte, error) {
	if off+n > p.length {
		return nil, fmt.Errorf("%w: mapped beyond its end", ErrDamaged)
	}
	return disk[off : off+n : off+n], nil
}

func (p *process) mapForeign(off, n int64) ([]byte, error) { return disk[foreignAt+off:][:n], nil }

func (p *process) observed(fact bool) bool {
	p.Observe(uint64(bit(fact)))
	return fact
}

// conflicts reports whether another process's file lock is in the way of a kind.
func (p *process) conflicts(r mapped.Range, kind mapped.Kind) bool {
	for _, other := range p.processes {
		for _, l := range other.files {
			if other != p && l.Start < r.Start+r.Len && r.Start < l.Start+l.Len && max(kind, l.kind) == mapped.Exclusive {
				return true
			}
		}
	}
	return false
}

func (p *process) has(r mapped.Range) bool {
	return slices.ContainsFunc(p.files, func(l fileLock) bool { return l.Range == r })
}

func (p *process) setLock(r mapped.Range, kind mapped.Kind) (bool, error) {
	if p.Step(true); kind == mapped.Unlocked {
		p.files = slices.DeleteFunc(p.files, func(l fileLock) bool { return l.Range == r })
	} else if p.observed(p.conflicts(r, kind)) {
		return false, nil
	} else {
		p.files = append(p.files, fileLock{r, kind})
	}
	return true, nil
}

func (p *process) lockOpening(context.Context) error {
	p.Block(func() bool { return !p.conflicts(opening, mapped.Exclusive) }, 0)
	p.files = append(p.files, fileLock{opening, mapped.Exclusive})
	return nil
}

func (p *process) locked(r mapped.Range) (bool, error) {
	p.Step(false)
	return p.observed(p.conflicts(r, mapped.Exclusive)), nil
}

func (p *process) disinherit() error {
	if p.heir != nil {
		p.Step(true)
		p.heir.files = nil
	}
	return nil
}

func (p *process) close() error {
	p.Step(true)
	p.files = nil
	return nil
}

func (p *process) now() time.Duration  { return p.Now() }
func (p *process) wall() time.Duration { return p.Now() - p.setBack }
func (p *process) spawn(fn func())     { p.Go("listener", true, fn) }

func (p *process) yield(cell *atom.Uint64, v uint64) {
	p.saw("yield")
	p.Block(func() bool { return cell.Load() != v }, 0)
}

// shortestNap makes a poll oversleep, as it may, so that a run has few of them.
const shortestNap = 10 * time.Millisecond

func (p *process) park(ctx context.Context, wakeUp <-chan struct{}, d time.Duration, precise bool) bool {
	c := ctx.(call)
	if precise {
		d = max(d, shortestNap)
	}
	if c.deadline != 0 {
		d = max(min(d, c.deadline-p.Now()), 1)
	}
	if c.parked, c.wakeUp = wakeUp != nil, wakeUp; c.parked {
		p.saw("sleep")
	}
	p.Block(func() bool { return len(wakeUp) > 0 }, d)
	c.parked = false
	if !p.observed(len(wakeUp) > 0) {
		return false
	}
	<-wakeUp
	return true
}

func (p *process) sleep(futex *atom.Uint32, v uint32, d time.Duration, renewals int) {
	for n := 0; n <= renewals && futex.Load() == v; n++ {
		if n > 0 {
			p.saw("renewal")
		}
		p.sleepsOn = futex
		p.Block(func() bool { return p.sleepsOn == nil }, max(d, shortestNap))
		if p.observed(p.sleepsOn != nil) {
			break
		}
	}
	p.sleepsOn = nil
}

func (p *process) wake(futex *atom.Uint32) (asleep bool) {
	p.Step(true)
	for _, other := range p.processes {
		if other.sleepsOn == futex {
			other.sleepsOn, asleep = nil, asleep || !other.Stopped
			p.saw("futex")
		}
	}
	return p.observed(asleep)
}

// open does what Open does once the file has its definition.
func (p *process) open(wanted ...Spec) error {
	if err := p.lockOpening(context.Background()); err != nil {
		return err
	}
	t, err := newTable(p, p.definition())
	if err != nil {
		return err
	}
	p.table, t.futex, t.pid = t, true, len(p.processes)
	if err := t.join(wanted); err != nil {
		return err
	}
	_, err = p.setLock(opening, mapped.Unlocked)
	return err
}

// private covers the view, which is not in a cell.
func (p *process) private() uint64 {
	if p.table == nil {
		return 0
	}
	v := p.table.view.Load()
	return uint64(v.end) + uint64(len(v.pending))
}
