package locktable

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/rwulock"
)

// A Ref refers to one lock of a group, or of a struct from [Embed]. Any goroutine may use
// it, and it can be kept. Its methods are those that a [Table] has for names.
//
// If there is no such lock, each of them returns the reason.
type Ref struct {
	// Three words, so that all the arguments of Lock fit into registers.
	group *engine.Group
	index int
	err   *error
}

func refTo(l engine.Lock) Ref {
	g, index := l.Split()
	return Ref{group: g, index: index}
}

func (r Ref) lock() engine.Lock { return r.group.At(r.index) }

// At refers to the lock at an index of a group.
func (t *Table) At(group string, index int) Ref {
	l, err := t.engine().Find(group, index)
	if err != nil {
		return noRef(err)
	}
	return refTo(l)
}

func noRef(why error) Ref { return Ref{err: &why} }

// For refers to the lock of a group that guards key: the one at the key's XXH64, with
// seed zero, modulo the number of locks. Different keys can share a lock, and so its
// mark. Where they must not, lock by name. The groups of [EmbedSlice] are refused.
func (t *Table) For(group string, key []byte) Ref {
	g, err := t.engine().Group(group)
	if err == nil && g.Grows {
		err = fmt.Errorf("%w: a key has no fixed lock in group %q, which can grow", errors.ErrUnsupported, group)
	}
	if err != nil {
		return noRef(err)
	}
	return refTo(g.For(key))
}

// Lock is [Table.Lock] for r and any more locks of the same table. It takes them in the
// table's order of groups, and then by index.
func (r Ref) Lock(ctx context.Context, mode rwulock.Mode, more ...Ref) (Hold, error) {
	if len(more) == 0 {
		if h := r.lock().Quick(mode); h.Taken() {
			return only(h), nil
		}
	}
	return r.acquire(ctx, engine.Request{Mode: mode}, more)
}

// TryLock is [Table.TryLock].
func (r Ref) TryLock(mode rwulock.Mode, more ...Ref) (Hold, bool, error) {
	h, err := r.acquire(context.Background(), engine.Request{Mode: mode, Try: true}, more)
	return h, h.holds.First.Taken(), err
}

// Do is [Table.Do].
func (r Ref) Do(ctx context.Context, mode rwulock.Mode, fn func(Hold) error) error {
	if h := r.lock().Quick(mode); h.Taken() { // as Lock does, which would cost a call
		return holding(only(h), nil, fn)
	}
	h, err := r.acquire(ctx, engine.Request{Mode: mode}, nil)
	return holding(h, err, fn)
}

// Repair is [Table.Repair]. On a word that outsiders share, it takes over the lock of a tracked
// writer that is proven dead, so that nobody sees the data before fn has mended it. If fn
// fails, that lock stays held, for the next repair.
func (r Ref) Repair(ctx context.Context, fn func() error) error {
	h, err := r.acquire(ctx, engine.Request{Mode: rwulock.Write, Repairing: true}, nil)
	return repair(h.holds.First, err, fn)
}

// String returns the lock's name as [Config.Repair] gets it, such as "accounts[7]".
func (r Ref) String() string {
	if r.lock().Table() == nil {
		return "no lock"
	}
	return r.lock().Name()
}

func (r Ref) check(table *engine.Table) error {
	switch {
	case r.err != nil:
		return *r.err
	case r.lock().Table() == nil:
		return errors.New("a zero locktable.Ref refers to no lock")
	case r.lock().Table() != table:
		return fmt.Errorf("%v is a lock of another table", r)
	}
	return nil
}

func (r Ref) acquire(ctx context.Context, request engine.Request, more []Ref) (Hold, error) {
	if err := cmp.Or(r.check(r.lock().Table()), engine.CheckMode(request.Mode)); err != nil {
		return Hold{}, err
	}
	if len(more) == 0 {
		one, err := acquire(ctx, r.lock(), request)
		return only(one), err
	}
	locks := []engine.Lock{r.lock()}
	for _, other := range more {
		if err := other.check(r.lock().Table()); err != nil {
			return Hold{}, err
		}
		locks = append(locks, other.lock())
	}
	slices.SortFunc(locks, engine.Lock.Compare)
	locks = slices.Compact(locks)
	return takeAll(len(locks), request, func(i int, r engine.Request) (engine.Hold, error) { return acquire(ctx, locks[i], r) })
}

func acquire(ctx context.Context, l engine.Lock, r engine.Request) (engine.Hold, error) {
	h, err := l.Acquire(ctx, r)
	if err != nil {
		err = named(l.Name(), err)
	}
	return h, err
}
