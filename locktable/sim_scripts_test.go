//go:build seglock_sim

package locktable

import (
	"context"
	"unsafe"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
	"github.com/seglock/seglock/yield"
)

// A wish is a context that ends when its function says so.
type wish struct {
	context.Context
	over func() bool
}

func (w wish) Err() error {
	if w.over() {
		return context.Canceled
	}
	return nil
}

// patient gives up only on what is rightly left to an operator.
func (p *process) patient() context.Context {
	return wish{bg, func() bool { return p.observed(p.stage.stuck()) }}
}

func pair(op *word.Op) func(*process) {
	return func(p *process) {
		if p.acquire(p.patient(), op) {
			p.release(p.lock.unlockAny, 0)
		}
	}
}

var scripts = map[string]func(*process){
	"read":  pair(&word.ReadLock),
	"write": pair(&word.WriteLock),
	"reread": func(p *process) {
		pair(&word.ReadLock)(p)
		pair(&word.ReadLock)(p)
	},
	"upgrade": func(p *process) {
		if p.acquire(p.patient(), &word.UpdateLock) {
			p.acquire(p.patient(), &word.Upgrade)
			p.release(p.lock.unlockAny, 0)
		}
	},
	"downgrade": func(p *process) {
		if p.acquire(p.patient(), &word.WriteLock) {
			p.release(p.lock.DowngradeWriteToRead, word.Reader)
			p.Step()
			p.release(p.lock.ReadUnlock, 0)
		}
	},
	"cancel": func(p *process) {
		if p.acquire(wish{bg, func() bool { return true }}, &word.WriteLock) {
			p.release(p.lock.WriteUnlock, 0)
		}
	},
	"try": func(p *process) {
		if ok, err := p.lock.TryWriteLock(); p.succeeded(err) && ok {
			p.enter(word.Write)
			p.release(p.lock.WriteUnlock, 0)
		}
	},
	"repair": func(p *process) {
		p.succeeded(p.lock.Repair(p.patient(), func() error {
			p.enter(word.Write)
			for _, other := range p.stage.processes {
				other.announced = p.observed(other.Dead)
			}
			p.holds = 0
			return nil
		}))
	},
	"watch": func(p *process) {
		_, _, err := p.lock.WaitForVariable(p.patient(), 0)
		p.succeeded(err)
	},
	"or-wait": func(p *process) {
		if ok, err := p.lock.WriteLockOrWait(p.patient()); p.succeeded(err) && ok {
			p.enter(word.Write)
			p.release(p.lock.WriteUnlock, 0)
		}
	},
	"recover": func(p *process) { p.table.recover() },
	// visit takes a slot, and reads.
	"visit": func(p *process) {
		p.open()
		pair(&word.ReadLock)(p)
	},
	// leave gives its slot back, and exits.
	"leave": func(p *process) {
		p.succeeded(p.lock.owner.Close())
		p.Step()
		p.exited = true
	},

	// The procedures of Chronicle's specification, with its 32-bit CAS.
	"java-read": func(p *process) {
		for p.await(func(s uint64) bool { return uint32(s) != 0x80000000 && s>>32 == 0 }) {
			if s := p.stage.word.Load(); uint32(s) != 0x80000000 && s>>32 == 0 && p.casHalf(0, uint32(s), uint32(s)+1) {
				p.enter(word.Reader)
				p.holds = 0
				p.addToHalf(0, -1)
				return
			}
		}
	},
	"java-write": func(p *process) {
		if !p.casHalf(0, 0, 0x80000000) {
			p.addToHalf(1, 1)
			for got := false; !got; {
				if !p.await(func(s uint64) bool { return uint32(s) == 0 }) {
					p.addToHalf(1, -1)
					return
				}
				s := p.stage.word.Load()
				got = uint32(s) == 0 && p.stage.word.CompareAndSwap(s, s-1<<32|0x80000000)
			}
		}
		p.enter(word.Write)
		if p.holds = 0; !p.casHalf(0, 0x80000000, 0) {
			p.stage.Fail("lost hold: Java's write lock is gone")
		}
	},
	// The bare Go lock is an outsider too.
	"java-bare": func(p *process) {
		l := (*rwulock.Lock)(unsafe.Pointer(p.stage.word)).With(p, timeout.Limit{})
		ctx := wish{bg, func() bool { return p.observed(p.stage.anyDead(false)) }}
		if p.succeeded(l.UpdateLock(ctx)) {
			p.enter(word.Update)
			unlock := l.UpdateUnlock
			if p.succeeded(l.Upgrade(ctx)) {
				p.enter(word.Write)
				unlock = l.WriteUnlock
			}
			p.release(unlock, 0)
		}
	},
}

func (p *process) peek() uint64 { return peek(&p.stage.word.Uint64) }

// await stands for Java's spinning, and returns false for its time limit, which
// only a death can make it reach.
func (p *process) await(admits func(uint64) bool) bool {
	p.Block(func() bool { return admits(p.peek()) || p.stage.anyDead(false) }, 0)
	return p.observed(admits(p.peek()))
}

// Yield waits until a bare updater or upgrader could get further.
func (p *process) Yield(context.Context, yield.Wait) {
	p.await(func(s uint64) bool {
		return p.holds == 0 && s < word.Update || p.holds != 0 && s&word.Readers == 0
	})
}

func (p *process) casHalf(half int, old, next uint32) (swapped bool) {
	atom.Hook(p.stage.word.Addr(), func() (before, after uint64) {
		before = p.peek()
		cell := &(*[2]uint32)(unsafe.Pointer(p.stage.word))[half]
		if swapped = *cell == old; swapped {
			*cell = next
		}
		return before, p.peek()
	})
	return swapped
}

func (p *process) addToHalf(half int, n int32) {
	for {
		v := uint32(p.stage.word.Load() >> (32 * half))
		if n < 0 && v&0x3fffffff == 0 {
			p.stage.Fail("lost hold: Java's read lock or wait is gone")
			return
		}
		if p.casHalf(half, v, v+uint32(n)) {
			return
		}
	}
}
