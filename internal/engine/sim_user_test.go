//go:build seglock_sim

package engine

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

// A user is a goroutine that calls the real engine, and checks what each call returns.
// Holds are given as the bits that they have in a word.
type user struct {
	*process
	script    string
	datum     *datum
	hold      Hold
	slow      bool // it skips Quick
	gathering bool // it is taking several locks, of which it has not confirmed this one

	holds    uint64 // from the return of an acquire to the call of the release
	engaged  uint64 // the most that it may have, from the call of the one to the return of the other
	granted  bool   // from the return of an acquire to that of the unlock
	wants    uint64 // during an acquire
	waitsFor uint64 // what it could not get while it waits, even if it does not want it
	serial   int    // of that acquire
	resting  bool   // it is in no call
	done     bool

	parked    bool // it sleeps in a queue
	wakeUp    <-chan struct{}
	since     time.Duration // stage.slept when it began to wait
	neglected time.Duration // for how long it has slept without a reason
}

func (p *process) newUser(script string) *user {
	u := &user{process: p, script: script, resting: true}
	p.users = append(p.users, u)
	return u
}

func (u *user) play() {
	for part := range strings.SplitSeq(u.script, ",") {
		verb, _, _ := strings.Cut(part, ":")
		u.datum, u.resting = u.datumOf(part), false
		scripts[verb](u)
	}
	u.resting, u.done = true, true
}

// gone reports whether u's holds are no longer to be respected.
func (u *user) gone() bool { return u.Dead && (u.heir == nil || len(u.heir.files) == 0) }

func (u *user) died() {
	u.murky = u.murky || !u.resting || u.holds > word.Reader || u.def.beside
	if d := u.datum; u.gone() && u.engaged != 0 {
		// Only a hold that has reached its caller can have been written under.
		doubt := u.engaged > word.Reader && (u.granted || u.g().group.Outsiders) || u.table.repair != nil && d.wasInDoubt
		d.torn, d.inDoubt, d.wasInDoubt = max(d.torn, u.holds&^word.Reader), d.inDoubt || doubt, d.wasInDoubt || doubt
	}
}

// A call is the context of one. It ends at a deadline of the simulated clock or, if it has
// none, on a suspect, which is rightly left to an operator.
type call struct {
	context.Context
	*user
	deadline time.Duration
}

const never = time.Hour

func (u *user) within(d time.Duration) call {
	if d != 0 {
		d += u.Now()
	}
	return call{context.Background(), u, d}
}

// Value lets a repair function find its caller.
func (c call) Value(key any) any {
	if key == (call{}) {
		return c.user
	}
	return nil
}

func (c call) Err() error {
	if c.deadline != 0 && c.Now() >= c.deadline || c.deadline == 0 && c.observed(peek[uint32](&c.g().line().flags)&suspects != 0) {
		return context.Canceled
	}
	return nil
}

// succeeded fails the run on any error that nothing accounts for.
func (u *user) succeeded(err error) bool {
	switch {
	case err == nil:
	case errors.Is(err, ErrInconsistent):
		if u.saw("mark"); !u.datum.wasInDoubt {
			u.Fail("false mark: on %s", u.datum.key)
		}
	case errors.Is(err, context.Canceled):
		u.saw("give-up")
	case errors.Is(err, offheap.ErrClosed) && u.closing:
		u.saw("refusal")
	default:
		u.Fail("error: %s: %v", u.script, err)
	}
	return err == nil
}

func (u *user) lock() Lock {
	l, err := u.table.Find(u.datum.group, u.datum.index)
	if err != nil {
		panic(err)
	}
	return l
}

// request acquires as package locktable does.
func (u *user) request(r Request, limit time.Duration) (Hold, error) {
	if u.datum.name != "" {
		if h := u.table.QuickName(u.datum.name, r.Mode); h.Taken() {
			return h, nil
		}
		return u.table.AcquireName(u.within(limit), u.datum.name, r)
	}
	l := u.lock()
	if !u.slow && !r.Unconfirmed {
		if h := l.Quick(r.Mode); h.Taken() {
			return h, nil
		}
	}
	return l.Acquire(u.within(limit), r)
}

func (u *user) begin(wants, waitsFor uint64) {
	u.datum.calls++
	u.wants, u.waitsFor, u.engaged, u.serial, u.since = wants, waitsFor, max(u.engaged, waitsFor), u.datum.calls, u.slept
}

func (u *user) end() {
	for _, other := range u.users {
		if u.bereaved && other.datum == u.datum { // a dead waiter may only now be first
			other.neglected = 0
		}
	}
	if u.wants, u.waitsFor, u.neglected = 0, 0, 0; u.hold.Taken() {
		u.datum.lock, u.granted = u.hold.Lock(), !u.gathering
		if u.datum.name != "" {
			u.datum.lock.binding = binding(peek[uint64](u.datum.lock.bindingCell()))
		}
	} else {
		u.engaged = 0
	}
}

// acquire returns true in the critical section.
func (u *user) acquire(r Request, limit time.Duration) bool {
	d, bits, began := u.datum, word.HoldOf(r.Mode), u.Now()
	ahead, rivals := make([]int, len(u.users)), false
	for i, other := range u.users {
		if other.datum == d && other.parked && other.wants != 0 && (bits != word.Reader || other.wants == word.Write) {
			ahead[i] = other.serial
		}
		rivals = rivals || other.datum == d && other.engaged != 0
		u.Observe(uint64(ahead[i]))
	}
	u.observed(rivals)
	u.begin(bits, bits)
	h, err := u.request(r, limit)
	u.hold = h
	if u.end(); !u.succeeded(err) {
		return false
	}
	if !h.Taken() {
		// Only a binder that has stopped or died may be in the way of another name.
		if u.saw("busy"); !rivals && d.calls == u.serial && u.Now()-began <= stalledAfter && !u.outsiders {
			u.Fail("false refusal: nobody else wanted %s", d.key)
		}
		return false
	}
	fair := h.group.Fair && (u.table.repair == nil || !d.wasInDoubt) // a repair makes all queue anew
	for i, serial := range ahead {
		if other := u.users[i]; fair && other.parked && !other.Dead && other.serial == serial {
			u.Fail("order: %s passed %s in a fair queue", u.script, other.script)
		}
	}
	if r.Repairing {
		u.repair()
	}
	u.enter(bits)
	return true
}

// enter is a critical section.
func (u *user) enter(hold uint64) {
	u.exclude(hold)
	if !compatible(u.datum.torn, hold) { // a reader cannot tell a dead updater from a living one
		u.Fail("unannounced: %s got in after a writer died", u.script)
	}
	u.rest(0)
}

func (u *user) exclude(hold uint64) {
	for _, other := range u.users {
		if other != u && other.datum == u.datum && !other.gone() && !compatible(other.holds, hold) {
			u.Fail("exclusion: %s got in beside %s", u.script, other.script)
		}
	}
	u.holds = hold
}

// rest passes a step, and then some time, outside the engine.
func (u *user) rest(d time.Duration) {
	u.resting = true
	if u.Step(true); d == 0 {
		u.Pause()
	} else {
		u.Block(func() bool { return false }, d)
	}
	u.resting = false
}

// repair makes the data whole, under an exclusive hold.
func (u *user) repair() {
	u.exclude(word.Update)
	u.rest(0)
	u.datum.torn = 0
	u.saw("repair")
}

func (u *user) unlock() {
	u.holds = 0
	u.succeeded(u.hold.Unlock())
	u.hold, u.engaged, u.granted = Hold{}, 0, false
}

func (u *user) pair(mode rwulock.Mode, holdFor time.Duration) {
	if u.acquire(Request{Mode: mode}, 0) {
		if holdFor != 0 {
			u.rest(holdFor)
		}
		u.unlock()
	}
}
