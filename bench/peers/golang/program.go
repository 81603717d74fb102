package golang

import (
	"context"

	"github.com/seglock/seglock/bench/arena"
)

// A locker is all that a program needs of a lock.
type locker interface {
	ReadLock(context.Context) error
	ReadUnlock() error
	WriteLock(context.Context) error
	WriteUnlock() error
}

// shardLock returns a goroutine's lock of the given kind for one of the arena's
// shards. A new kind needs a case here, and a peer in the harness.
func (w *worker) shardLock(kind string, goroutine, shard int) locker {
	switch kind {
	case "word":
		return &w.Shards[shard].Word
	case "table":
		return get(w.owner(goroutine).LockAt(kind, shard))
	case "none":
		return noLock{}
	}
	panic("no programs on " + kind)
}

type noLock struct{}

func (noLock) ReadLock(context.Context) error  { return nil }
func (noLock) ReadUnlock() error               { return nil }
func (noLock) WriteLock(context.Context) error { return nil }
func (noLock) WriteUnlock() error              { return nil }

func (w *worker) program(kind string, slot int) func() int64 {
	locks := make([]locker, w.Locks)
	for i := range locks {
		locks[i] = w.shardLock(kind, slot, i)
	}
	ctx, a, m, work, every := context.Background(), w.Arena, w.newMix(slot), uint64(w.Work), w.Timed
	return func() (n int64) {
		for ; a.Running(); n++ {
			m.timed = n&(every-1) == 0
			i := m.roll() * uint64(len(locks)) >> 32
			l, data := locks[i], &a.Shards[i].Data
			read, waited := m.rollsRead(), -m.clock()
			if read {
				must(l.ReadLock(ctx))
				waited += m.clock()
				m.verify(data)
				must(l.ReadUnlock())
			} else {
				must(l.WriteLock(ctx))
				waited += m.clock()
				next, digest := m.prepare(data)
				m.publish(data, next, digest)
				must(l.WriteUnlock())
			}
			m.record(waited)
			m.last = arena.Work(m.last, int64(m.roll()*work>>31))
		}
		return n
	}
}
