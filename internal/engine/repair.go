package engine

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// The user's repair function. It may take other locks, with the context that it is given.
//
// One that is marked too is repaired first, and that repair in turn gets the first lock at
// once. If another goroutine is repairing it, the two may be waiting for each other. So that
// wait is brief, as is any for a word of outsiders, where a repair leaves no mark. Then
// the function gets an error, and is called again when the lock has been free.

// Damage is what a repair is about. Package locktable documents it.
type Damage struct {
	Name, Group string
	Index, PID  int
}

// A repairCall is a call of the function that is under way.
type repairCall struct {
	Damage
	lock  Lock
	outer *repairCall
	over  atomic.Bool // the function may have kept its context
	// gaveWay is the lock that it could not get. All calls of a chain have the same.
	gaveWay *atomic.Pointer[Lock]
}

type repairKey struct{}

func repairOf(ctx context.Context) *repairCall {
	call, _ := ctx.Value(repairKey{}).(*repairCall)
	return call
}

// enclosingRepair returns the call that ctx is within, if that is still under way.
func enclosingRepair(ctx context.Context) *repairCall {
	if call := repairOf(ctx); call != nil && !call.over.Load() {
		return call
	}
	return nil
}

// DamageOf returns none unless ctx is that of a repair.
func DamageOf(ctx context.Context) Damage {
	if call := repairOf(ctx); call != nil {
		return call.Damage
	}
	return Damage{}
}

func (c *repairCall) holds(l Lock) bool {
	for ; c != nil; c = c.outer {
		// A process can have one file open several times, as after a slice has grown.
		if c.lock.ID() == l.ID() && c.lock.Table().shared.file.Load() == l.Table().shared.file.Load() && !c.over.Load() {
			return true
		}
	}
	return false
}

// standIn returns a hold of a private copy of l, for a caller within the repair that has l.
func (l Lock) standIn(mode rwulock.Mode) Hold {
	lines := make([]line, 1)
	g := &Group{Spec: l.group.Spec, table: l.group.table, first: l.ID(), lines: lines, counters: new(counters)}
	g.From, g.Outsiders, g.words = l.Index(), false, unsafe.Slice((*byte)(unsafe.Pointer(&lines[0].word)), 8) // its word
	h := Hold{g, new(cell), record(0).next(l.ID())}
	h.cell.record.Store(h.stamp.with(share(mode), share(mode)))
	lines[0].word.Store(word.HoldOf(mode))
	return h
}

var errGaveWay = errors.New("another repair has the lock, so this one will be called again")

func (l Lock) acquireWhole(ctx context.Context, r Request) (Hold, error) {
	if l.group.table.repair == nil {
		return l.acquire(ctx, r)
	}
	outer := enclosingRepair(ctx)
	if outer.holds(l) {
		return l.standIn(r.Mode), nil
	}
	for timer := budget.Start(ctx, budget.Limit(r.Limit)); ; {
		h, err := l.acquireWithin(ctx, r, outer, l.group.Outsiders)
		if r.Repairing || r.Holding || !errors.Is(err, ErrInconsistent) {
			return h, err
		}
		switch h, err = l.acquireRepaired(ctx, r, outer); {
		case errors.Is(err, errGaveWay) && outer == nil && r.Try:
			return Hold{}, nil
		case errors.Is(err, errGaveWay) && outer == nil:
			if cause := timer.Next(); cause != nil {
				return Hold{}, wait.Expired(word.Acquires[r.Mode], &timer, l.State(), cause)
			}
		case !errors.Is(err, errRepaired):
			return h, err
		}
	}
}

// acquireWithin gives way soon if it is within a repair, and another may have the lock.
func (l Lock) acquireWithin(ctx context.Context, r Request, outer *repairCall, mayBeInRepair bool) (Hold, error) {
	if r.brief = outer != nil && mayBeInRepair; r.brief { // at random, so that one of two outlasts the other
		r.Limit = timeout.After(5*time.Millisecond + rand.N(20*time.Millisecond))
	}
	h, err := l.acquire(ctx, r)
	if r.brief && errors.Is(err, timeout.ErrExpired) {
		outer.gaveWay.Store(&l)
		return Hold{}, errGaveWay
	}
	return h, err
}

// acquireRepaired takes the write lock, repairs, and downgrades to the mode wanted.
func (l Lock) acquireRepaired(ctx context.Context, r Request, outer *repairCall) (Hold, error) {
	mode, call := r.Mode, &repairCall{lock: l, outer: outer, gaveWay: new(atomic.Pointer[Lock])}
	if outer != nil {
		call.gaveWay = outer.gaveWay
	}
	r.Mode, r.Repairing, r.onlyMarked = rwulock.Write, true, true
	h, err := l.acquireWithin(ctx, r, outer, true)
	if !h.Taken() {
		return h, err
	}
	h, err = h.repairAndKeep(ctx, call, mode)
	if outer != nil || r.Try || !errors.Is(err, errGaveWay) {
		return h, err
	}
	// With nothing held, it waits until the other lock has been free.
	r.onlyMarked = false
	if h, err = call.gaveWay.Load().acquire(ctx, r); h.Taken() {
		err = h.EndRepair()
	}
	if err == nil || errors.Is(err, errRebound) {
		err = errGaveWay
	}
	return Hold{}, err
}

func (h Hold) repairAndKeep(ctx context.Context, call *repairCall, mode rwulock.Mode) (_ Hold, err error) {
	l, kept := call.lock, false
	defer func() {
		if call.over.Store(true); !kept { // on a panic too
			err = errors.Join(err, h.EndRepair())
		}
	}()
	if l.Marked() || h.inherited() {
		call.Damage = Damage{Name: l.Name(), PID: int(l.line().deadPID.Load())}
		if !l.group.named() {
			call.Group, call.Index = l.group.Name, l.Index()
		}
		err := l.group.table.repair(context.WithValue(ctx, repairKey{}, call), call.Name)
		if call.gaveWay.Load() != nil { // whatever it has made of that error
			return Hold{}, errGaveWay
		} else if err != nil {
			l.note(slog.LevelError, "repair failed", slog.Int("pid", call.PID), slog.Any("error", err))
			return Hold{}, fmt.Errorf("%w, which failed: %w", ErrInconsistent, err)
		}
		if err := h.ClearMark(); err != nil {
			return Hold{}, err
		}
	}
	if mode != rwulock.Write {
		_, err = h.step(Change(rwulock.Write, mode))
	}
	if kept = err == nil; !kept {
		return Hold{}, err
	}
	return h, nil
}

// ClearMark says that the data is whole again. It needs the write lock, since it could
// otherwise clear the mark of a later death.
func (h Hold) ClearMark() error {
	if h.Mode() != rwulock.Write {
		return fmt.Errorf("repair: %w", word.ErrNotHeld)
	}
	l, inherited := h.Lock(), h.inherited()
	if inherited {
		h.annotate(0)
	}
	was := l.line().flags.And(^inconsistent)
	if was&inconsistent != 0 {
		l.wakeAll() // those who wait only to repair it
	}
	if was&inconsistent != 0 || inherited {
		l.note(slog.LevelInfo, "repaired", slog.Int("pid", int(l.line().deadPID.Load())))
	}
	if was&suspects == 0 { // a later mark may have no known cause
		l.line().deadPID.Store(0)
	}
	return nil
}
