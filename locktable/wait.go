package locktable

import (
	"context"
	"fmt"
	"time"

	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
)

// lookInterval is how often a waiter near the head looks at the lock unbidden.
const lookInterval = 4 * beat

// patience is how long the head of a barging queue lets newcomers pass. Each turn
// that is insisted on idles the lock for one wake-up, some 50 µs.
const patience = time.Millisecond

// A waiter is one call that has to wait.
type waiter struct {
	*Lock
	claim claim
	timer budget.Timer
	wants want

	began     time.Duration
	slept     bool
	headSince time.Duration
	idler     want // who has been in the way of a free lock since idleSince
	idleSince time.Duration
}

// barger is a Lock to the code that contends for bare words.
type barger Lock

func (b *barger) Step(op *word.Op) (bool, error) {
	l := (*Lock)(b)
	if op.Grant&word.Holds != 0 && l.owner.contending && !l.mayPass(op) {
		return false, nil
	}
	return l.step(op)
}

// acquire is the slow path of the calls that wait for a hold.
func (l *Lock) acquire(ctx context.Context, op *word.Op) error {
	ok, err := l.attempt(op)
	if ok || err != nil {
		return err
	}
	err = l.wait(ctx, op, kindOf(op), (*waiter).take)
	if err == nil {
		err = l.granted(op)
	}
	return err
}

// wait returns nil once done has returned true. Try, enqueue, try again, sleep:
// a release after the second try finds the waiter, and one before it is found.
func (l *Lock) wait(ctx context.Context, op *word.Op, kind want, done func(*waiter, *queue) (bool, error)) error {
	t, counters := l.table, l.group.counters
	t.gate.Enter()
	defer t.gate.Leave()
	if err := l.usable(op.Name); err != nil {
		return err
	}
	w := &l.owner.waiter
	*w = waiter{Lock: l, claim: claim{Target: (*barger)(l), Op: op}, timer: budget.Start(ctx, budget.Limit(l.owner.limit)), wants: kind}
	w.began = t.sys.now()
	defer func() {
		counters.contended.Add(1)
		counters.waited.Add(uint64(t.sys.now() - w.began))
	}()
	defer w.dequeue()
	for ; ; w.sleep(ctx) {
		if ok, err := w.barge(); ok || err != nil {
			return err
		}
		if w.wants <= kindMask {
			w.enqueue()
		}
		w.owner.slot.woken.Store(0)
		w.line.asleep.Store(1)
		if err := w.usable(op.Name); err != nil {
			return err
		}
		q := w.scan()
		if ok, err := done(w, q); ok || err != nil {
			return err
		}
		if err := w.timer.Next(); err != nil {
			counters.timedOut.Add(1)
			w.claim.Withdraw()
			t.inquest() // for callers whose waits are too short to sleep
			return fmt.Errorf("%s: %w%s", w.name(), wait.Expired(op, &w.timer, w.word.Load(), err), w.suspicion())
		}
	}
}

// barge competes for the word as a bare lock would, where the order allows it.
func (w *waiter) barge() (bool, error) {
	if w.group.Order == Fair || w.wants.watches() || w.timer.Counted() || w.line.gate.Load() != 0 && !w.mayPass(w.claim.Op) {
		return false, nil
	}
	w.owner.contending = true
	ok, err := w.table.sys.contend(&w.claim)
	w.owner.contending = false
	return ok, err
}

func (w *waiter) enqueue() {
	for w.wants <= kindMask { // ticket zero would pass for none
		w.wants |= want(w.line.tickets.Add(1)) << ticketShift
	}
	w.wants |= want(w.index) << lockShift
	if w.group.Order == Fair && !w.wants.watches() {
		w.insist()
	} else {
		w.owner.slot.want.Store(uint64(w.wants))
	}
}

func (w *waiter) insist() {
	w.owner.slot.want.Store(uint64(w.wants | insists))
	w.line.gate.Store(uint64(w.wants))
}

// dequeue is a release too: it lets in those whom the waiter held back, and tells
// the next head that it is the head.
func (w *waiter) dequeue() {
	w.claim.Withdraw()
	if w.wants <= kindMask {
		return
	}
	w.owner.slot.want.Store(0)
	w.line.asleep.Store(1)
	q := w.scan()
	for _, e := range q.entries {
		if e.wants == q.head && !w.wants.watches() && w.wants.before(q.head) {
			w.table.wake(e.slot)
		}
	}
	w.wakeDue(q, true)
}

// take is the attempt of a waiter that wants a hold.
func (w *waiter) take(q *queue) (bool, error) {
	_, blocker := q.ahead(w.wants)
	if blocker.slot != nil && !w.passIdler(blocker) || w.line.flags.Load()&barred != 0 {
		return false, nil
	}
	return w.claim.Try()
}

// passIdler keeps a stopped process from holding up a barging queue. A waiter that
// has left a free lock alone from one look to the next no longer insists, until it
// runs again.
func (w *waiter) passIdler(e entry) bool {
	if w.group.Order == Fair || w.claim.Op.Blocked(w.word.Load()) {
		w.idler = 0
		return false
	}
	if w.idler != e.wants {
		w.idler, w.idleSince = e.wants, w.table.sys.now()
	}
	return w.table.sys.now()-w.idleSince >= beat/2 && e.want.CompareAndSwap(uint64(e.wants), uint64(e.wants&^insists))
}

// sleep takes the waiter's stand and sleeps until there is reason to look again.
func (w *waiter) sleep(ctx context.Context) {
	t := w.table
	q := w.scan()
	w.wakeDue(q, true) // for a release that came while asleep was low
	now := t.sys.now()
	head := w.wants>>lockShift == q.head>>lockShift
	next := q.hasTurn(w.wants) && (w.headSince == 0 || now-w.headSince < lingering) // and only just so
	if head && w.headSince == 0 {
		w.headSince = now
	}
	// A waiter is woken when its turn comes. It looks for itself in case a process
	// ahead is stopped, the less often the further back it is, and on the beat, so
	// that the process wakes once for all.
	ahead, _ := q.ahead(w.wants)
	if w.wants.watches() {
		ahead = len(q.entries)
	}
	d := lookInterval << min(ahead/4, 2)
	d -= now % d
	if w.group.Outsiders && (head || w.wants.watches()) { // they wake nobody
		d = min(nap(now-w.began), beat-now%beat)
	}
	if head && w.group.Order == Barging {
		d = min(d, w.lead(now))
	}
	// The wait count is for outsiders, who see no queue. Only the head may be in it:
	// any other would shut out the readers ahead of it.
	if head && w.group.Outsiders {
		_ = w.claim.Register() // the next attempt reports a broken word
	} else {
		w.claim.Withdraw()
	}
	if next && t.sys.linger(&w.owner.slot.woken) {
		return
	}
	if !w.slept {
		w.slept = true
		w.group.counters.slept.Add(1)
	}
	t.park(ctx, w.owner, min(d, w.timer.Left()))
}

// lead has the head of a barging queue insist once its patience is up. It returns
// how long the head may sleep.
func (w *waiter) lead(now time.Duration) time.Duration {
	if left := w.headSince + patience - now; left > 0 {
		return left
	}
	if want(w.owner.slot.want.Load())&insists == 0 || w.line.gate.Load() == 0 {
		w.insist()
	}
	return lookInterval
}
