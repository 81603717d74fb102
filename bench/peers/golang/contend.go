package golang

import (
	"context"

	"github.com/seglock/seglock/bench/arena"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

func (w *worker) contend(lock string, slot int) func() int64 {
	ctx, m := context.Background(), w.newMix(slot)
	if lock == "none" {
		return m.unlocked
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

func (w *worker) newMix(slot int) *mix {
	return &mix{
		a: w.Arena, slot: &w.Slots[slot], dice: uint64(slot), reads: uint64(w.ReadPercent) << 32 / 100,
		rounds: w.Rounds, zero: w.Zero, upgrade: w.Upgrade != 0,
	}
}

// roll returns 32 random bits.
func (m *mix) roll() uint64 {
	m.dice = m.dice*6364136223846793005 + 1442695040888963407
	return m.dice >> 32
}

func (m *mix) rollsRead() bool { return m.roll() < m.reads }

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

func (m *mix) verify(d *arena.Data) {
	if m.work(d.Counter) != d.Digest {
		m.a.Torn.Store(1)
	}
}

func (m *mix) prepare(d *arena.Data) (next, digest uint64) {
	next = d.Counter + 1
	return next, m.work(next)
}

func (m *mix) publish(d *arena.Data, next, digest uint64) {
	d.Digest, d.Counter = digest, next
	m.slot.Writes++
}

func (m *mix) onWord(ctx context.Context, l *rwulock.Lock) (n int64) {
	for ; m.a.Running(); n++ {
		switch {
		case m.rollsRead():
			must(l.ReadLock(ctx))
			m.verify(&m.a.Data)
			must(l.ReadUnlock())
		case m.upgrade:
			must(l.UpdateLock(ctx))
			next, digest := m.prepare(&m.a.Data)
			must(l.Upgrade(ctx))
			m.publish(&m.a.Data, next, digest)
			must(l.WriteUnlock())
		default:
			must(l.WriteLock(ctx))
			next, digest := m.prepare(&m.a.Data)
			m.publish(&m.a.Data, next, digest)
			must(l.WriteUnlock())
		}
	}
	return n
}

func (m *mix) onTable(ctx context.Context, l *locktable.Lock) (n int64) {
	for ; m.a.Running(); n++ {
		switch {
		case m.rollsRead():
			must(l.ReadLock(ctx))
			m.verify(&m.a.Data)
			must(l.ReadUnlock())
		case m.upgrade:
			must(l.UpdateLock(ctx))
			next, digest := m.prepare(&m.a.Data)
			must(l.Upgrade(ctx))
			m.publish(&m.a.Data, next, digest)
			must(l.WriteUnlock())
		default:
			must(l.WriteLock(ctx))
			next, digest := m.prepare(&m.a.Data)
			m.publish(&m.a.Data, next, digest)
			must(l.WriteUnlock())
		}
	}
	return n
}

// unlocked writes with no lock, to show that the harness would notice.
func (m *mix) unlocked() (n int64) {
	for ; m.a.Running(); n++ {
		next, digest := m.prepare(&m.a.Data)
		m.publish(&m.a.Data, next, digest)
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
