package locktable

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/rwulock"
)

// MaxName is the length in bytes of the longest name of a lock.
const MaxName = engine.MaxName

// Lock waits for the locks of the given names, all in one mode. If one cannot be had,
// it holds none. It takes them in the order of their bytes, and each once, so callers
// that hold nothing else cannot deadlock each other.
//
// A name is any 1 to [MaxName] bytes, and needs no definition. Two different names never
// block each other, and one that nobody holds, wants or has marked takes no room.
//
// The wait ends with ctx or, if that has no deadline, after 60 s for each name. The error
// is then a [*timeout.LockError], which has the holders' process ids, around a [*timeout.Error].
func (t *Table) Lock(ctx context.Context, mode rwulock.Mode, names ...string) (Hold, error) {
	if len(names) == 1 && uint(len(names[0])-1) < MaxName {
		if h := t.engine().QuickName(names[0], mode); h.Taken() {
			return only(h), nil
		}
	}
	return t.lock(ctx, engine.Request{Mode: mode}, names)
}

// TryLock is [Table.Lock] without the wait. It returns false if one of the locks is
// held in a conflicting mode, or if it would go ahead of a waiter whose turn it is.
func (t *Table) TryLock(mode rwulock.Mode, names ...string) (Hold, bool, error) {
	h, err := t.lock(context.Background(), engine.Request{Mode: mode, Try: true}, names)
	return h, h.holds.First.Taken(), err
}

// Do calls fn under [Table.Lock], and unlocks even if fn panics. fn may upgrade and
// downgrade the hold. A panic does not mark the locks inconsistent.
func (t *Table) Do(ctx context.Context, mode rwulock.Mode, names []string, fn func(Hold) error) error {
	h, err := t.Lock(ctx, mode, names...)
	return holding(h, err, fn)
}

// Repair takes a name's write lock even if it is marked inconsistent, and runs fn,
// which should make the guarded data whole. If fn returns nil the mark is cleared.
// Several processes may be told to repair at once, so fn must do no harm to data
// that is whole already.
func (t *Table) Repair(ctx context.Context, name string, fn func() error) error {
	h, err := t.lock(ctx, engine.Request{Mode: rwulock.Write, Repairing: true}, []string{name})
	return repair(h.holds.First, err, fn)
}

func (t *Table) lock(ctx context.Context, r engine.Request, names []string) (Hold, error) {
	if err := engine.CheckMode(r.Mode); err != nil {
		return Hold{}, err
	}
	for _, name := range names {
		if name == "" || len(name) > MaxName {
			return Hold{}, fmt.Errorf("%w: it has %d bytes, where 1 to %d are possible", ErrName, len(name), MaxName)
		}
	}
	switch len(names) {
	case 0:
		return Hold{}, fmt.Errorf("%w: none is given", ErrName)
	case 1:
		one, err := t.lockOne(ctx, r, names[0])
		return only(one), err
	}
	sorted := slices.Clone(names)
	slices.Sort(sorted)
	sorted = slices.Compact(sorted)
	return takeAll(len(sorted), r, func(i int, r engine.Request) (engine.Hold, error) { return t.lockOne(ctx, r, sorted[i]) })
}

func (t *Table) lockOne(ctx context.Context, r engine.Request, name string) (engine.Hold, error) {
	h, err := t.engine().AcquireName(ctx, name, r)
	if err != nil {
		err = named(strconv.Quote(name), err)
	}
	return h, err
}
