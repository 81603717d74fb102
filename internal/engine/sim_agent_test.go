//go:build seglock_sim

package engine

import (
	"slices"
	"strings"
	"time"
	"unsafe"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/ledger"
	"github.com/seglock/seglock/internal/word"
)

// JVMs with the agent, and those who repair after them. The JVM's side follows Counters.java
// and Chronicle's procedures. The other side is the real code.

// SimRecount returns the two halves of a rescue.Recount.
var SimRecount func(list func() ([]ledger.Ledger, error)) (prepare func(), choose func(Census) uint64)

const ledgersAt = foreignAt + 64

func init() {
	for name, script := range map[string]func(*user){
		"agent-read": func(u *user) {
			u.spin(func(s uint64) (uint64, bool) { return s + word.Reader, s&(word.Write|word.Waiters) == 0 })
			u.enterBare(word.Reader)
			u.holds = 0
			u.drop(word.Reader)
		},
		"agent-put": func(u *user) {
			u.agentUpdate()
			if u.engaged = word.Write; !u.counted(word.Update, word.Write) {
				u.spin(func(s uint64) (uint64, bool) { return s + word.Waiter, true })
				u.spin(func(s uint64) (uint64, bool) { return s - word.Waiter + word.Update, s&word.Holds == word.Update })
			}
			u.enterBare(word.Write)
			u.holds = 0
			u.drop(word.Write)
			u.engaged = 0
		},
		"agent-update": (*user).agentUpdate,
		// agent-try leaves a claim of a read lock that it never got.
		"agent-try": func(u *user) { u.count(&u.ownLine().Up, 0, word.Reader) },
		"heal":      func(u *user) { u.heal() },
		// A warden cannot be killed, and heals for as long as anyone else is at work.
		"warden": func(u *user) {
			idle := func() bool {
				return !u.anyUser(func(v *user) bool { return v != u && !v.done && !v.Dead })
			}
			for rounds := 0; ; rounds++ {
				u.Block(func() bool { return idle() || u.bereaved && peek[uint64](&u.g().word().Uint64) != 0 }, 0)
				if u.observed(idle()) {
					return
				}
				if u.heal(); rounds == 100 {
					u.Fail("hang: the lock does not heal")
				}
				u.rest(20 * time.Millisecond)
			}
		},
	} {
		scripts[name] = script
	}
}

// ownLine makes the process's ledger when it is first needed.
func (p *process) ownLine() *ledger.Line {
	if p.ledger == nil {
		p.Step(true)
		p.ledger = unsafe.Slice((*ledger.Line)(unsafe.Pointer(&disk[ledgersAt+64*slices.Index(p.processes, p)])), 1)
	}
	return &p.ledger[0]
}

func (u *user) listLedgers() (all []ledger.Ledger, _ error) {
	u.Step(false)
	for i, p := range u.processes {
		if u.observed(p.ledger != nil) {
			all = append(all, ledger.Ledger{ID: int64(i), Dead: u.observed(p.Dead), Lines: p.ledger})
		}
	}
	return all, nil
}

// count adds one for each part that more has more of than less.
func (u *user) count(counters *[4]atom.Uint64, less, more uint64) {
	for i, part := range [...]uint64{word.Readers, word.Update, word.Write, word.Waiters} {
		if more&part > less&part {
			counters[i].Add(1)
		}
	}
}

// counted is a CAS of the word through the agent.
func (u *user) counted(before, after uint64) bool {
	line := u.ownLine()
	u.count(&line.Up, before, after)
	swapped := u.g().word().CompareAndSwap(before, after)
	if swapped {
		before, after = after, before
	}
	u.count(&line.Down, before, after)
	return swapped
}

// spin takes a step as soon as the word allows it.
func (u *user) spin(step func(uint64) (next uint64, ok bool)) {
	w := u.g().word()
	for {
		u.Block(func() bool { _, ok := step(peek[uint64](&w.Uint64)); return ok }, 0)
		s := w.Load()
		if next, ok := step(s); ok && u.counted(s, next) {
			return
		}
	}
}

func (u *user) drop(hold uint64) {
	u.spin(func(s uint64) (uint64, bool) {
		if word.Min(s, hold) == 0 {
			u.Fail("lost hold: a living JVM's is gone")
		}
		return s - hold, true
	})
}

func (u *user) agentUpdate() {
	u.engaged = word.Update
	u.spin(func(s uint64) (uint64, bool) { return s + word.Update, s&(word.Exclusive|word.Waiters) == 0 })
	u.enterBare(word.Update)
}

// heal reports whether it took anything.
func (u *user) heal() bool {
	prepare, choose := SimRecount(u.listLedgers)
	u.begin(0, word.Write)
	taken, h, err := u.lock().Reclaim(u.within(never), prepare, choose)
	u.hold = h
	if u.end(); u.succeeded(err) && taken != 0 {
		u.saw("heal")
	}
	if h.Taken() {
		u.exclude(word.HoldOf(h.Mode()))
		u.datum.torn, u.datum.inDoubt = 0, false
		u.unlock()
	}
	return taken != 0
}

// checkHealed requires that, once all have ended or died, a newcomer can clear the word.
func (u *user) checkHealed() {
	if !u.anyUser(func(v *user) bool { return strings.HasPrefix(v.script, "agent-") }) {
		return
	}
	u.datum = u.stage.datum("g")
	for healed := true; healed; {
		healed = u.heal()
	}
	if state := u.g().State(); state != 0 {
		u.Fail("leak: %#x is beyond healing", state)
	}
}
