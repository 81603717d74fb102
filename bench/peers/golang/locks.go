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
		return get(w.openMap("small", false).Segment(0))
	case "table", "fair":
		return get(w.owner(goroutine).LockAt(lock, 0))
	case "embedded-owner":
		w.embed()
		return get(get(w.embedded.NewOwner()).LockAt("Lock", 0))
	}
	panic("unknown lock " + lock)
}

// embed returns a tracked lock in a mapped struct.
func (w *worker) embed() locktable.Ref {
	if w.embedded == nil {
		var err error
		w.account, w.embedded, err = locktable.Embed[account](context.Background(), filepath.Join(w.dir, "struct"), locktable.EmbedOptions{AllTracked: true})
		must(err)
	}
	return w.embedded.Of(&w.account.Lock)
}

type account struct {
	Lock    rwulock.Lock
	Balance int64
}

func (w *worker) openTable() *locktable.Table {
	if w.table == nil {
		w.table = get(locktable.Create(context.Background(), filepath.Join(w.dir, "table"), locktable.Config{
			Groups: []locktable.Group{{Name: "table", Locks: len(w.Shards)}, {Name: "fair", Order: locktable.Fair}},
		}))
	}
	return w.table
}

func (w *worker) owner(goroutine int) *locktable.Owner {
	if w.owners[goroutine] == nil {
		w.owners[goroutine] = get(w.openTable().NewOwner())
	}
	return w.owners[goroutine]
}
