package compat

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/timeout"
)

// A lobby rations the owners that a tracked map spends on waiting, so that a crowd
// at a stuck segment leaves enough for other segments and other processes. To stand
// in the table's queue a waiter needs two seats: first one of its line, which is a
// segment and a mode, and then one of the whole map.
type lobby struct {
	seats   chan struct{}
	perLine int

	mu    sync.Mutex
	lines map[holding]*line // those that have waiters
}

type line struct {
	seats   chan struct{}
	waiters int
}

func newLobby(owners int) *lobby {
	return &lobby{
		seats:   make(chan struct{}, max(owners/4, 1)),
		perLine: min(max(owners/32, 1), 16),
		lines:   map[holding]*line{},
	}
}

// A visit is one waiter's stay in the lobby.
type visit struct {
	seats [2]chan struct{}
	taken int
}

func (l *lobby) enter(key holding) (v *visit, leave func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	mine := l.lines[key]
	if mine == nil {
		mine = &line{seats: make(chan struct{}, l.perLine)}
		l.lines[key] = mine
	}
	mine.waiters++
	v = &visit{seats: [2]chan struct{}{mine.seats, l.seats}}
	return v, func() {
		for _, seats := range v.seats[:v.taken] {
			<-seats
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		if mine.waiters--; mine.waiters == 0 {
			delete(l.lines, key)
		}
	}
}

// sit takes the seats that are free, and returns where the next is to be had, or
// nil once it has both.
func (v *visit) sit() chan<- struct{} {
	for ; v.taken < len(v.seats); v.taken++ {
		select {
		case v.seats[v.taken] <- struct{}{}:
		default:
			return v.seats[v.taken]
		}
	}
	return nil
}

// pause is the time between tries. It is long at the back of a line, where there may
// be thousands, and where those in front will notice a release.
func (v *visit) pause() time.Duration {
	if v.taken == 0 {
		return 500 * time.Millisecond
	}
	return 50 * time.Millisecond
}

// A request is an acquire that starts from no hold, and so needs an owner.
type request struct {
	holding        // what try last failed to get
	wanted  string // as a timeout.Error has it
	limit   timeout.Limit
	// try borrows an owner itself, and gives it back if it fails.
	try func() (bool, error)
	// wait stands in the table's queue. It answers for the owner, whatever happens.
	wait func(context.Context, *locktable.Owner) error
}

// await continues a request whose first try has failed. Until it has its seats and
// an owner, it only tries now and then. One limit covers all of that.
func (m *Map) await(ctx context.Context, r *request) error {
	t := m.tracker
	v, leave := t.lobby.enter(r.holding)
	defer leave()
	for timer := budget.Start(ctx, budget.Limit(r.limit)); ; {
		var idle <-chan *locktable.Owner
		var ok bool
		var err error
		seat := v.sit()
		// The table would count attempts afresh, so a counted wait joins it at once or never.
		if seat == nil && (timer.Attempts() == 0 || !timer.Counted()) {
			var o *locktable.Owner
			if o, err = t.borrow(); err == nil {
				return r.finish(ctx, &timer, o)
			}
			idle = t.idle
		} else {
			ok, err = r.try()
		}
		if settled(ok, err) {
			return err
		}
		if ended := timer.Next(); ended != nil {
			s := m.segment(r.segment)
			ended = &timeout.Error{Wanted: r.wanted, Elapsed: timer.Elapsed(), Attempts: timer.Attempts(), State: uint64(s.State()), Err: ended}
			if err != nil {
				return fmt.Errorf("%w: %w", err, ended)
			}
			return ended
		}
		select {
		case seat <- struct{}{}:
			v.taken++
		case o := <-idle:
			return r.finish(ctx, &timer, o)
		case <-ctx.Done():
		case <-time.After(min(timer.Left(), v.pause())):
		}
	}
}

// finish waits in the table for as long as timer has left.
func (r *request) finish(ctx context.Context, timer *budget.Timer, o *locktable.Owner) error {
	o.SetLimit(r.limit)
	if timer.Attempts() == 0 {
		return r.wait(ctx, o)
	}
	rest, cancel := context.WithCancel(ctx)
	defer cancel()
	ended := make(chan error, 1)
	go func() {
		defer cancel()
		err := timer.Next()
		for ; err == nil && rest.Err() == nil; err = timer.Next() {
			select {
			case <-rest.Done():
			case <-time.After(min(timer.Left(), 500*time.Millisecond)):
			}
		}
		ended <- err
	}()
	err := r.wait(rest, o)
	cancel()
	var cut *timeout.Error
	if why := <-ended; why != nil && errors.As(err, &cut) {
		cut.Err, cut.Elapsed, cut.Attempts = why, timer.Elapsed(), cut.Attempts+timer.Attempts()
		return cut
	}
	return err
}
