//go:build seglock_sim

package engine

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"
	"unsafe"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
	"github.com/seglock/seglock/yield"
)

const (
	// longHold outlasts a waiter's patience.
	longHold = 30 * time.Millisecond
	// starved is far more than the few long holds that can be ahead of anyone.
	starved = 8 * longHold
)

// scripts are the verbs of a scenario. Those for each mode are added by init.
var scripts = map[string]func(*user){
	"open": func(u *user) {
		if u.datum.group == "g" {
			u.succeeded(u.open())
		} else {
			u.succeeded(u.open(Spec{Name: u.datum.group, Locks: 1}))
		}
	},
	"close": func(u *user) {
		u.closing = true
		u.succeeded(u.table.Close())
	},
	"recover": func(u *user) { u.succeeded(u.table.Recover(u.within(never))) },
	"doze":    func(u *user) { u.rest(stalledAfter + 2*beat) },
	// die kills the process at a moment that does not depend on the search.
	"die": func(u *user) {
		u.resting = true
		u.Kill()
		u.Block(func() bool { return false }, 0)
	},
	"set-back": func(u *user) { u.setBack = 8 * leaderBeat },
	"pause":    func(u *user) { u.rest(longHold / 2) },

	"try": (*user).try,
	// slow-try tries without Quick.
	"slow-try": func(u *user) {
		u.slow = true
		u.try()
	},
	"cancel": func(u *user) {
		if u.acquire(Request{Mode: rwulock.Write}, -1) {
			u.unlock()
		}
	},
	// gather takes the first of several locks, waits a while as if for the next, and gives up.
	"gather": func(u *user) {
		u.gathering = true
		u.begin(word.Write, word.Write)
		h, err := u.request(Request{Mode: rwulock.Write, Unconfirmed: true}, 0)
		u.hold = h
		if u.end(); u.succeeded(err) {
			u.exclude(word.Reader) // which its death leaves untorn
			u.rest(longHold)
			u.unlock()
		}
		u.gathering = false
	},
	// evade does what a waiter for a name does, without the wait.
	"evade": func(u *user) {
		if l, bound := u.table.latest().lookUp(u.table.name(u.datum.name)); bound {
			l.evadeStrangers()
		}
	},
	// hog-upgrade writes by way of a read lock, until the victim has been served.
	"hog-upgrade": func(u *user) {
		for u.victimWaits() && u.acquire(Request{Mode: rwulock.Read}, 0) {
			if ok, err := u.hold.Try(&word.ReadToWrite); u.succeeded(err) && ok {
				u.engaged = word.Write
				u.enter(word.Write)
			}
			u.rest(longHold)
			u.unlock()
		}
	},
	"upgrade": (*user).upgrade,
	"victim-upgrade": func(u *user) {
		u.rest(longHold / 6)
		u.upgrade()
	},
	"downgrade":      func(u *user) { u.downgrade(0) },
	"late-downgrade": func(u *user) { u.downgrade(longHold) },
	// unlock releases the hold that the process took before the run, as others may too.
	"unlock": func(u *user) {
		u.kept.holds = 0
		if err := u.kept.hold.Unlock(); !errors.Is(err, word.ErrNotHeld) && u.succeeded(err) {
			u.kept.engaged = 0
			u.unlocks++
		}
	},

	"watch": func(u *user) {
		u.begin(0, word.Reader)
		_, _, err := u.lock().WaitForVariable(u.within(0), timeout.Limit{}, 0)
		u.end()
		u.succeeded(err)
	},
	"or-wait": func(u *user) {
		u.begin(0, word.Write)
		h, err := u.lock().WriteOrWait(u.within(0), timeout.Limit{})
		u.hold = h
		if u.end(); u.succeeded(err) && h.Taken() {
			u.enter(word.Write)
			u.unlock()
		}
	},

	"repair": func(u *user) {
		if u.acquire(Request{Mode: rwulock.Write, Repairing: true}, 0) {
			u.succeeded(u.hold.ClearMark())
			u.datum.inDoubt = false
			u.unlock()
		}
	},
	// mending gives the table a repair function.
	"mending": func(u *user) {
		u.table.repair = func(ctx context.Context, name string) error {
			u := ctx.Value(call{}).(*user)
			d := u.datum
			if !d.inDoubt || d.name != "" && d.name != name {
				u.Fail("false mark: the repair function is called for %q, on the way to %s", name, d.key)
			}
			for _, other := range u.users {
				if other.datum == d && !other.gone() && other.holds != 0 {
					u.Fail("exclusion: the repair function runs beside %s", other.script)
				}
			}
			d.torn = word.Write // until it has finished
			u.rest(0)
			u.saw("repair")
			d.torn, d.inDoubt = 0, false
			return nil
		}
	},
	// force is an operator who knows that no outsider holds the lock.
	"force": func(u *user) {
		l := u.lock()
		shown := l.State()
		if changed, err := l.Force(u.within(never), shown, 0); u.succeeded(err) && changed && shown != 0 {
			u.saw("force")
		}
	},
	"take-over": func(u *user) {
		u.begin(0, word.Write)
		h, err := u.lock().TakeOver(u.within(never))
		u.hold = h
		if u.end(); u.succeeded(err) && h.Taken() {
			u.repair()
			u.unlock()
		}
	},
	// inherit starts a child, which outlives a killed parent for a while.
	"inherit": func(u *user) {
		child := u.newProcess("child")
		child.files = []fileLock{{byteOf(heirs, u.table.id), mapped.Shared}, {inUse, mapped.Shared}}
		u.heir = child
		child.Go("child", false, func() {
			u.Block(func() bool {
				return u.Dead || !u.anyUser(func(v *user) bool { return v.process == u.process && !v.done })
			}, 0)
			if u.observed(u.Dead) {
				u.Block(func() bool { return false }, 3*beat)
				u.saw("heir")
			}
			u.Step(true)
			if child.files = nil; u.Dead {
				child.killed()
			}
		})
	},

	// impatient asks again and again, and gives up before anyone's patience has run out.
	"impatient": func(u *user) {
		for u.victimWaits() {
			if u.acquire(Request{Mode: rwulock.Write}, patience/2) {
				u.unlock()
			}
			u.rest(longHold / 3)
		}
	},

	// The procedures of Chronicle's specification, with its 32-bit CAS.
	"java-read": func(u *user) {
		admits := func(s uint64) bool { return uint32(s) != 0x80000000 && s>>32 == 0 }
		for u.await(admits) {
			if s := u.g().word().Load(); admits(s) && u.casHalf(0, uint32(s), uint32(s)+1) {
				u.enterBare(word.Reader)
				u.holds = 0
				u.addToHalf(0, -1)
				return
			}
		}
	},
	"java-write": func(u *user) {
		if w := u.g().word(); !u.casHalf(0, 0, 0x80000000) {
			u.addToHalf(1, 1)
			for got := false; !got; {
				if !u.await(func(s uint64) bool { return uint32(s) == 0 }) {
					u.addToHalf(1, -1)
					return
				}
				s := w.Load()
				got = uint32(s) == 0 && w.CompareAndSwap(s, s-1<<32|0x80000000)
			}
		}
		u.enterBare(word.Write)
		if u.holds = 0; !u.casHalf(0, 0x80000000, 0) {
			u.Fail("lost hold: Java's write lock is gone")
		}
	},
	// The bare Go lock is an outsider too.
	"java-bare": func(u *user) {
		l := (*rwulock.Lock)(unsafe.Pointer(u.g().word())).With(u, timeout.Limit{})
		ctx := untilDeath{context.Background(), u}
		if u.succeeded(l.UpdateLock(ctx)) {
			u.enterBare(word.Update)
			unlock := l.UpdateUnlock
			if u.succeeded(l.Upgrade(ctx)) {
				u.enterBare(word.Write)
				unlock = l.WriteUnlock
			}
			u.holds = 0
			u.succeeded(unlock())
		}
	},
}

func init() {
	for name, mode := range map[string]rwulock.Mode{"read": rwulock.Read, "update": rwulock.Update, "write": rwulock.Write} {
		scripts[name] = func(u *user) { u.pair(mode, 0) }
		scripts["long-"+name] = func(u *user) { u.pair(mode, longHold) }
		scripts["dozing-"+name] = func(u *user) { u.pair(mode, 3*beat) }
		scripts["keep-"+name] = func(u *user) { u.acquire(Request{Mode: mode}, 0) }
		// A victim asks once, after the hogs have begun.
		scripts["victim-"+name] = func(u *user) {
			u.rest(longHold / 6)
			u.pair(mode, 0)
		}
		// A hog takes the lock again as soon as it has let go, until the victim has been served.
		scripts["hog-"+name] = func(u *user) {
			for u.victimWaits() {
				u.pair(mode, longHold)
			}
		}
	}
}

func (u *user) try() {
	if u.acquire(Request{Mode: rwulock.Write, Try: true}, 0) {
		u.unlock()
	}
}

func (u *user) upgrade() {
	if u.acquire(Request{Mode: rwulock.Update}, 0) {
		u.begin(word.Write, word.Write)
		err := u.hold.Upgrade(u.within(0), timeout.Limit{})
		if u.end(); u.succeeded(err) {
			u.enter(word.Write)
		}
		u.unlock()
	}
}

func (u *user) downgrade(after time.Duration) {
	if u.acquire(Request{Mode: rwulock.Write}, 0) {
		if after != 0 {
			u.rest(after)
		}
		u.holds = word.Reader
		_, err := u.hold.Try(&word.WriteToRead)
		u.succeeded(err)
		u.rest(longHold)
		u.unlock()
	}
}

func (s *stage) anyUser(is func(*user) bool) bool { return slices.ContainsFunc(s.users, is) }

// victimWaits counts only the time in which all slept, so that no schedule is to blame.
func (u *user) victimWaits() bool {
	limit := starved
	if u.stopped {
		limit += afterStop
	}
	return u.observed(u.anyUser(func(v *user) bool {
		waits := strings.HasPrefix(v.script, "victim") && !v.done && !v.Dead
		if waits && v.wants != 0 && !v.Stopped && u.slept-v.since > limit {
			u.Fail("starvation: %s has waited for %v", v.script, u.slept-v.since)
		}
		return waits
	}))
}

type untilDeath struct {
	context.Context
	u *user
}

func (c untilDeath) Err() error {
	if c.u.observed(c.u.bereaved) {
		return context.Canceled
	}
	return nil
}

func (u *user) enterBare(hold uint64) {
	u.datum.lock = u.g()
	u.enter(hold)
}

// await stands for Java's spinning, and returns false for its time limit, which only a
// death can make it reach.
func (u *user) await(admits func(uint64) bool) bool {
	w := &u.g().word().Uint64
	u.Block(func() bool { return admits(peek[uint64](w)) || u.bereaved }, 0)
	return u.observed(admits(peek[uint64](w)))
}

// Yield waits until a bare updater or upgrader could get further.
func (u *user) Yield(context.Context, yield.Wait) {
	u.await(func(s uint64) bool { return u.holds == 0 && s < word.Update || u.holds != 0 && s&word.Readers == 0 })
}

func (u *user) casHalf(half int, old, next uint32) (swapped bool) {
	w := u.g().word()
	atom.Hook.Before(w.Addr(), true)
	before, cell := peek[uint64](&w.Uint64), &(*[2]uint32)(unsafe.Pointer(w))[half]
	if swapped = *cell == old; swapped {
		*cell = next
	}
	atom.Hook.After(before, peek[uint64](&w.Uint64))
	return swapped
}

func (u *user) addToHalf(half int, n int32) {
	for {
		v := uint32(u.g().word().Load() >> (32 * half))
		if n < 0 && v&0x3fffffff == 0 {
			u.Fail("lost hold: Java's read lock or wait is gone")
			return
		}
		if u.casHalf(half, v, v+uint32(n)) {
			return
		}
	}
}
