package golang

// The loops here and in contend.go are written out for each type of lock. An
// interface or a type parameter would put an indirect call into what is timed.

import (
	"context"
	"strconv"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/seglock/seglock/bench/arena"
	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

var modes = map[string]rwulock.Mode{"read": rwulock.Read, "update": rwulock.Update, "write": rwulock.Write}

func (w *worker) pairs(mode, lock string) func() int64 {
	a, ctx := w.Arena, context.Background()
	switch lock {
	case "floor":
		return func() int64 { return floorPairs(a) }
	case "floor-store":
		return func() int64 { return floorStorePairs(a) }
	case "rwmutex":
		return func() int64 { return rwmutexPairs(a, w.rwmutex, mode) }
	case "try":
		return func() int64 { return tryPairs(a, &a.Word, mode) }
	case "embedded-hold":
		ref := w.embed()
		return func() int64 { return refPairs(ctx, a, ref, modes[mode]) }
	case "embedded-do":
		w.embed()
		return func() int64 { return doPairs(ctx, a, w.embedded, w.account, modes[mode]) }
	case "new-names":
		return func() int64 { return w.newNamePairs(ctx, modes[mode]) }
	case "names":
		t, names := w.openTable(), new([1024]string)
		for i := range names {
			names[i] = "user-" + strconv.Itoa(i)
		}
		return func() int64 { return namePairs(ctx, a, t, names, modes[mode]) }
	}
	switch l := w.open(lock, 0).(type) {
	case *rwulock.Lock:
		return func() int64 { return wordPairs(ctx, a, l, mode) }
	case *rwulock.Handle:
		return func() int64 { return handlePairs(ctx, a, l, mode) }
	case *compat.Segment:
		return func() int64 { return segmentPairs(ctx, a, l, mode) }
	case *locktable.Lock:
		return func() int64 { return tablePairs(ctx, a, l, mode) }
	}
	panic("no pairs on " + lock)
}

// floorPairs does the least that the lock's specification asks: two CAS.
func floorPairs(a *arena.Arena) (n int64) {
	count := (*uint32)(unsafe.Pointer(&a.Word)) // the half of the word that a pair changes
	for ; a.Running(); n++ {
		taken(atomic.CompareAndSwapUint32(count, 0, 1), nil)
		taken(atomic.CompareAndSwapUint32(count, 1, 0), nil)
	}
	return n
}

// floorStorePairs also stores its count, as Go makes any loop do that may call a
// slow path. A CAS has to wait for that store.
func floorStorePairs(a *arena.Arena) (n int64) {
	count := (*uint32)(unsafe.Pointer(&a.Word))
	for ; a.Running(); n++ {
		a.Released = n
		taken(atomic.CompareAndSwapUint32(count, 0, 1), nil)
		taken(atomic.CompareAndSwapUint32(count, 1, 0), nil)
	}
	return n
}

func taken(ok bool, err error) {
	if must(err); !ok {
		panic("an uncontended lock was busy")
	}
}

func rwmutexPairs(a *arena.Arena, l *sync.RWMutex, mode string) (n int64) {
	switch mode {
	case "read":
		for ; a.Running(); n++ {
			l.RLock()
			l.RUnlock() //nolint:staticcheck // the empty section is the point
		}
	case "write":
		for ; a.Running(); n++ {
			l.Lock()
			l.Unlock() //nolint:staticcheck // the empty section is the point
		}
	}
	return n
}

func tryPairs(a *arena.Arena, l *rwulock.Lock, mode string) (n int64) {
	switch mode {
	case "read":
		for ; a.Running(); n++ {
			taken(l.TryReadLock())
			must(l.ReadUnlock())
		}
	case "update":
		for ; a.Running(); n++ {
			taken(l.TryUpdateLock())
			must(l.UpdateUnlock())
		}
	case "write":
		for ; a.Running(); n++ {
			taken(l.TryWriteLock())
			must(l.WriteUnlock())
		}
	}
	return n
}

func wordPairs(ctx context.Context, a *arena.Arena, l *rwulock.Lock, mode string) (n int64) {
	switch mode {
	case "read":
		for ; a.Running(); n++ {
			must(l.ReadLock(ctx))
			must(l.ReadUnlock())
		}
	case "update":
		for ; a.Running(); n++ {
			must(l.UpdateLock(ctx))
			must(l.UpdateUnlock())
		}
	case "write":
		for ; a.Running(); n++ {
			must(l.WriteLock(ctx))
			must(l.WriteUnlock())
		}
	}
	return n
}

func handlePairs(ctx context.Context, a *arena.Arena, l *rwulock.Handle, mode string) (n int64) {
	switch mode {
	case "read":
		for ; a.Running(); n++ {
			must(l.ReadLock(ctx))
			must(l.ReadUnlock())
		}
	case "update":
		for ; a.Running(); n++ {
			must(l.UpdateLock(ctx))
			must(l.UpdateUnlock())
		}
	case "write":
		for ; a.Running(); n++ {
			must(l.WriteLock(ctx))
			must(l.WriteUnlock())
		}
	}
	return n
}

func segmentPairs(ctx context.Context, a *arena.Arena, l *compat.Segment, mode string) (n int64) {
	switch mode {
	case "read":
		for ; a.Running(); n++ {
			must(l.ReadLock(ctx))
			must(l.ReadUnlock())
		}
	case "update":
		for ; a.Running(); n++ {
			must(l.UpdateLock(ctx))
			must(l.UpdateUnlock())
		}
	case "write":
		for ; a.Running(); n++ {
			must(l.WriteLock(ctx))
			must(l.WriteUnlock())
		}
	}
	return n
}

func tablePairs(ctx context.Context, a *arena.Arena, l *locktable.Lock, mode string) (n int64) {
	switch mode {
	case "read":
		for ; a.Running(); n++ {
			must(l.ReadLock(ctx))
			must(l.ReadUnlock())
		}
	case "update":
		for ; a.Running(); n++ {
			must(l.UpdateLock(ctx))
			must(l.UpdateUnlock())
		}
	case "write":
		for ; a.Running(); n++ {
			must(l.WriteLock(ctx))
			must(l.WriteUnlock())
		}
	}
	return n
}

func refPairs(ctx context.Context, a *arena.Arena, ref locktable.Ref, mode rwulock.Mode) (n int64) {
	for ; a.Running(); n++ {
		h, err := ref.Lock(ctx, mode)
		must(err)
		must(h.Unlock())
	}
	return n
}

func namePairs(ctx context.Context, a *arena.Arena, t *locktable.Table, names *[1024]string, mode rwulock.Mode) (n int64) {
	for ; a.Running(); n++ {
		h, err := t.Lock(ctx, mode, names[n&1023])
		must(err)
		must(h.Unlock())
	}
	return n
}

func doPairs(ctx context.Context, a *arena.Arena, t *locktable.Table, acc *account, mode rwulock.Mode) (n int64) {
	for ; a.Running(); n++ {
		must(t.Of(&acc.Lock).Do(ctx, mode, func(locktable.Hold) error { return nil }))
	}
	return n
}

// newNamePairs includes the making of each name.
func (w *worker) newNamePairs(ctx context.Context, mode rwulock.Mode) (n int64) {
	t := w.openTable()
	for ; w.Running(); n++ {
		w.lastName++
		h, err := t.Lock(ctx, mode, "job-"+strconv.Itoa(w.lastName))
		must(err)
		must(h.Unlock())
	}
	return n
}
