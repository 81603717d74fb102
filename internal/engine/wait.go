package engine

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/cpu"
	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/timeout"
)

const (
	// spinFor is long because a sleeper costs more than its own wake-up: each release
	// scans the queue for as long as anyone is in it.
	spinFor = wait.SpinFor
	// patience is how long the first of a barging queue lets newcomers pass. Each turn
	// that is insisted on idles the lock for one wake-up, some 50 µs.
	patience = time.Millisecond
	// lookInterval is how often a waiter that is first looks at the lock unbidden. The
	// others are woken when they become first.
	lookInterval = 4 * beat
)

// A waiter is one call that did not get its lock at once.
type waiter struct {
	Lock
	Request
	op   *word.Op
	kind kind
	hold Hold        // what it has got, or what it upgrades
	over func() bool // ends a watcher's wait

	timer      budget.Timer
	began      time.Duration
	firstSince time.Duration
	entry      *entry // nil until it is in the queue
	slept      bool
	behind     bool // others were ahead when it last looked, and nobody has woken it since
}

// run returns false without an error only for a try.
func (w *waiter) run(ctx context.Context) (bool, error) {
	ok, err := w.attempt()
	switch {
	case ok || err != nil:
		return ok, err
	case !w.Try:
		return w.wait(ctx)
	case w.look(passerBy).dead: // someone who only ever tries must get past them too
		return w.attempt()
	}
	return false, nil
}

// obstacle returns what no wait could cure.
func (w *waiter) obstacle() error {
	err, marked := w.group.table.Refusal(), w.Marked()
	switch {
	case err != nil:
	case w.binding != 0 && !w.stillBound(): // after the flags, which may be another name's
		return errRebound
	case w.kind <= wantsWrite && w.group.Outsiders && (w.Repairing || w.group.table.repair != nil) && w.Orphaned():
		if w.Repairing {
			return errOrphaned
		}
		err = ErrInconsistent
	case w.onlyMarked && !marked:
		return errRepaired
	case marked && w.refusedFlags()&inconsistent != 0:
		err = ErrInconsistent
	case word.Valid(w.word().Load()):
		return nil
	default:
		err = fmt.Errorf("%w: %s", word.ErrInvalidState, word.Describe(w.State()))
	}
	return fmt.Errorf("%s: %w", w.op.Name, err)
}

func (w *waiter) attempt() (ok bool, err error) {
	if err := w.obstacle(); err != nil {
		return false, err
	}
	switch {
	case w.kind.watches():
		return w.over(), nil
	case w.kind == wantsUpgrade && w.op.Drop == word.Reader && w.updaterInsists():
		return false, nil
	case w.kind == wantsUpgrade:
		return w.hold.step(w.op)
	case w.line().gate.Load() != 0:
		if _, mayGo := w.standing(w.kind, w.slot()); !mayGo {
			return false, nil
		}
	}
	w.hold, err = w.take(share(w.Mode), w.refusedFlags())
	return w.hold.Taken(), err
}

func (w *waiter) slot() *atom.Uint64 {
	if w.entry == nil {
		return nil
	}
	return w.entry.list.slot
}

func (w *waiter) maySpin() bool { return !w.kind.watches() && !w.timer.Counted() && !atom.Simulated }

// spinFirst is the spin before the queue. It leaves a hot lock alone at first, as a bare
// lock's waiter does.
func (w *waiter) spinFirst(ctx context.Context) (last time.Duration, ok bool, err error) {
	h, readers := wait.Recall(), w.kind == wantsRead || w.State()&word.Readers != 0
	last, ok, err = w.spin(ctx, clock.Spin(w.began, h.BackOff(w.word().Addr(), readers, w.began)))
	h.End(last)
	return last, ok, err
}

// spin makes attempts from now on, for spinFor at most. It returns the time of the last, so
// that the clock need not be read while the lock is held.
func (w *waiter) spin(ctx context.Context, now time.Duration) (last time.Duration, ok bool, err error) {
	// The holder, or a waiter that was woken, may need this very core.
	for began := now; ; cpu.Yield() {
		for yieldAt := now + wait.Round; !ok && err == nil && now < yieldAt; {
			if cpu.Pause(1); w.line().gate.Load() != 0 { // each attempt scans the queue, so make few
				now = clock.Spin(now, min((now-began)/4, wait.Round/2))
			}
			now = clock.Tick(now)
			ok, err = w.attempt()
		}
		if ok || err != nil {
			return now, ok, err
		}
		if outranked := w.entry == nil && w.line().gate.Load() != 0; outranked || now-began >= spinFor || w.hurried(ctx) || clock.Fake() {
			return now, false, nil
		}
	}
}

// hurried reports whether the wait is to end too soon for more spinning.
func (w *waiter) hurried(ctx context.Context) bool {
	deadline, ok := ctx.Deadline()
	return ok && time.Until(deadline) < spinFor || w.timer.Left() < spinFor || ctx.Err() != nil
}

func (w *waiter) wait(ctx context.Context) (ok bool, err error) {
	t, counters := w.group.table, w.group.counters
	w.timer, w.began = budget.Start(ctx, budget.Limit(w.Limit)), t.sys.now()
	var ended time.Duration
	if !w.group.Fair && w.maySpin() {
		ended, ok, err = w.spinFirst(ctx)
	}
	if !ok && err == nil {
		ok, err = w.queue(ctx)
		ended = t.sys.now()
	}
	counters.contended.Add(1)
	counters.waited.Add(uint64(ended - w.began))
	t.news.publish()
	return ok, err
}

// queue waits in the queue. Only the first of this process's list makes attempts.
func (w *waiter) queue(ctx context.Context) (ok bool, err error) {
	t := w.group.table
	t.enter()
	defer t.exit()
	if w.entry, err = w.enqueue(w.kind); err != nil {
		return false, fmt.Errorf("%s: %w", w.op.Name, err)
	}
	defer w.dequeue(w.entry)
	for eager := w.group.Fair; ; eager = w.sleep(ctx) {
		leads := w.entry.leads.Load() != 0 && !w.behind
		if leads && eager { // while its place is still woken, which spares releasers the trouble
			if ok, err = w.attempt(); !ok && err == nil && w.maySpin() {
				_, ok, err = w.spin(ctx, t.sys.now())
			}
			if ok || err != nil {
				return ok, err
			}
		}
		if leads {
			w.show(w.entry)
		}
		if leads || w.kind.watches() {
			ok, err = w.attempt()
		} else {
			err = w.obstacle()
		}
		if ok || err != nil {
			return ok, err
		}
		if err := w.timer.Next(); err != nil {
			return false, w.expire(err)
		}
	}
}

// sleep returns true if there is reason to think that the lock is about to come free.
func (w *waiter) sleep(ctx context.Context) bool {
	t, d, polls := w.group.table, w.timer.Left(), false
	waited := t.sys.now() - w.began
	if w.entry.leads.Load() != 0 && !w.behind {
		first, limit := w.takeStand()
		polls = first && w.group.Outsiders || !t.futex // outsiders wake nobody
		if w.behind = !first && !polls && !w.group.Outsiders && w.entry.wakeUp != nil; !w.behind {
			d = min(d, limit)
		}
	}
	if w.behind && w.timer.Unlimited() {
		d = time.Hour
	}
	if w.entry.wakeUp == nil {
		polls = true
		w.look(passerBy)
	}
	if polls { // the lag that a nap adds is an eighth of the wait so far
		d = min(d, max(waited/8, 50*time.Microsecond), t.longestPoll())
	}
	if !w.slept {
		w.slept = true
		w.group.counters.slept.Add(1)
	}
	woken := t.sys.park(ctx, w.entry.wakeUp, d, polls)
	w.behind = w.behind && !woken
	return woken || polls && waited < beat
}

// takeStand does what a waiter that is first may do, and returns how long it may sleep.
func (w *waiter) takeStand() (first bool, limit time.Duration) {
	e, now := w.entry, w.group.table.sys.now()
	// On a multiple of the interval, so that a process wakes once for all its waiters.
	limit = untilNext(lookInterval, now)
	if w.kind.watches() {
		return true, limit
	}
	if first, _ = w.standing(w.kind, e.list.slot); w.group.Outsiders && w.kind >= wantsWrite {
		w.register(e, first)
	}
	if w.binding != 0 && now-w.began >= patience {
		w.evadeStrangers()
	}
	if !first || e.place&insists != 0 {
		return first, limit
	}
	if w.firstSince == 0 {
		w.firstSince = now
	}
	if left := w.firstSince + patience - now; left > 0 {
		return true, left
	}
	e.place |= insists
	e.list.slot.Or(uint64(insists))
	w.line().gate.Store(uint64(e.place))
	return true, limit
}

// blockers returns the parts of the word that keep w waiting. A writer's wait keeps readers
// and updaters out, and so does whatever that writer waits for.
func (w *waiter) blockers() uint64 {
	if w.kind < wantsWrite && w.State()&blockers[w.kind]&word.Holds == 0 {
		return ^uint64(0)
	}
	return blockers[w.kind]
}

// expire describes a wait that cause has ended.
func (w *waiter) expire(cause error) error {
	w.group.counters.timedOut.Add(1)
	w.register(w.entry, false)
	w.look(passerBy) // for callers whose waits are too short to sleep
	if err := w.obstacle(); errors.Is(err, errRebound) {
		return err
	}
	pids := w.inTheWay()
	if !errors.Is(cause, context.Canceled) && !w.brief {
		w.note(slog.LevelWarn, "wait ran out", slog.String("wanted", w.op.Name), slog.Duration("waited", w.timer.Elapsed()), slog.Any("holders", pids))
	}
	err := fmt.Errorf("%w%s%s", wait.Expired(w.op, &w.timer, w.State(), cause), heldBy(pids), w.suspicion())
	return &timeout.LockError{Lock: w.Name(), Holders: pids, Err: err}
}
