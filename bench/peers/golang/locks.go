package golang

import (
	"context"
	"path/filepath"

	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

// open returns the named lock of ours, with its default settings. Goroutines that
// run at once give different numbers, since each needs its own owner in a table.
func (w *worker) open(lock string, goroutine int) rwulock.Locker {
	switch lock {
	case "word":
		return &w.Word
	case "handle":
		return get(w.file.LockAt(0))
	case "segment":
		return get(w.openMap("small").Segment(0))
	case "table", "fair":
		return get(w.owner(goroutine).LockAt(lock, 0))
	}
	panic("unknown lock " + lock)
}

func (w *worker) owner(goroutine int) *locktable.Owner {
	if w.table == nil {
		w.table = get(locktable.Create(context.Background(), filepath.Join(w.dir, "table"), locktable.Config{
			Groups: []locktable.Group{{Name: "table", Locks: len(w.Shards)}, {Name: "fair", Order: locktable.Fair}},
		}))
	}
	if w.owners[goroutine] == nil {
		w.owners[goroutine] = get(w.table.NewOwner())
	}
	return w.owners[goroutine]
}
