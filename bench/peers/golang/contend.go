package golang

import (
	"context"
	"sync"

	"github.com/seglock/seglock/bench/arena"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

func (w *worker) contend(lock string, slot int) func() int64 {
	ctx := context.Background()
	m := &mix{
		a: w.Arena, slot: &w.Slots[slot], dice: uint64(slot), reads: uint64(w.ReadPercent) << 32 / 100,
		rounds: w.Rounds, zero: w.Zero, timed: w.Timed != 0, upgrade: w.Upgrade != 0,
	}
	switch lock {
	case "none":
		return m.unlocked
	case "rwmutex":
		return func() int64 { return m.onRWMutex(w.rwmutex) }
	}
	switch l := w.open(lock, slot).(type) {
	case *rwulock.Lock:
		return func() int64 { return m.onWord(ctx, l) }
	case *locktable.Lock:
		return func() int64 { return m.onTable(ctx, l) }
	}
	panic("no contention on " + lock)
}

// mix is the part of a contended workload that is the same for every lock.
// Its steps are small enough to be inlined.
type mix struct {
	a              *arena.Arena
	slot           *arena.Slot
	dice, reads    uint64
	last, zero     uint64
	rounds         int64
	timed, upgrade bool
	_              [80]byte // keeps two goroutines' dice off one cache line
}

func (m *mix) rollsRead() bool {
	m.dice = m.dice*6364136223846793005 + 1442695040888963407
	return m.dice>>32 < m.reads
}

func (m *mix) clock() int64 {
	if m.timed {
		return arena.Now()
	}
	return 0
}

func (m *mix) record(waited int64) {
	if m.timed {
		m.slot.Record(waited)
	}
}

func (m *mix) work(x uint64) uint64 {
	m.last = arena.Work(x+m.last&m.zero, m.rounds)
	return m.last
}

func (m *mix) verify() {
	if m.work(m.a.Counter) != m.a.Digest {
		m.a.Torn.Store(1)
	}
}

func (m *mix) prepare() (next, digest uint64) {
	next = m.a.Counter + 1
	return next, m.work(next)
}

func (m *mix) publish(next, digest uint64) {
	m.a.Digest, m.a.Counter = digest, next
	m.slot.Writes++
}

func (m *mix) onWord(ctx context.Context, l *rwulock.Lock) (n int64) {
	for ; m.a.Running(); n++ {
		read, waited := m.rollsRead(), -m.clock()
		switch {
		case read:
			must(l.ReadLock(ctx))
			waited += m.clock()
			m.verify()
			must(l.ReadUnlock())
		case m.upgrade:
			must(l.UpdateLock(ctx))
			waited += m.clock()
			next, digest := m.prepare()
			waited -= m.clock()
			must(l.Upgrade(ctx))
			waited += m.clock()
			m.publish(next, digest)
			must(l.WriteUnlock())
		default:
			must(l.WriteLock(ctx))
			waited += m.clock()
			m.publish(m.prepare())
			must(l.WriteUnlock())
		}
		m.record(waited)
	}
	return n
}

func (m *mix) onTable(ctx context.Context, l *locktable.Lock) (n int64) {
	for ; m.a.Running(); n++ {
		read, waited := m.rollsRead(), -m.clock()
		switch {
		case read:
			must(l.ReadLock(ctx))
			waited += m.clock()
			m.verify()
			must(l.ReadUnlock())
		case m.upgrade:
			must(l.UpdateLock(ctx))
			waited += m.clock()
			next, digest := m.prepare()
			waited -= m.clock()
			must(l.Upgrade(ctx))
			waited += m.clock()
			m.publish(next, digest)
			must(l.WriteUnlock())
		default:
			must(l.WriteLock(ctx))
			waited += m.clock()
			m.publish(m.prepare())
			must(l.WriteUnlock())
		}
		m.record(waited)
	}
	return n
}

// onRWMutex takes the write lock at once where ours would upgrade.
func (m *mix) onRWMutex(l *sync.RWMutex) (n int64) {
	for ; m.a.Running(); n++ {
		if m.rollsRead() {
			l.RLock()
			m.verify()
			l.RUnlock()
		} else {
			l.Lock()
			m.publish(m.prepare())
			l.Unlock()
		}
	}
	return n
}

// unlocked writes with no lock, to show that the harness would notice.
func (m *mix) unlocked() (n int64) {
	for ; m.a.Running(); n++ {
		m.publish(m.prepare())
	}
	return n
}

func section(a *arena.Arena) (n int64) {
	x, rounds := uint64(1), a.Rounds
	for ; a.Running(); n++ {
		x = arena.Work(x, rounds)
	}
	a.Released = int64(x) // keeps the work alive
	return n
}
