package rescue

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// A writer is a site open for writing. Where there is a table it goes through that, which
// protects the living and makes a killed repair a dead writer like any other.
type writer struct {
	site  *Site
	file  *mapped.File
	data  chronicle.File // of a map
	table *engine.Table
}

// openWriter makes a map's side table only if asked to.
func (s *Site) openWriter(ctx context.Context, makeTable bool) (_ *writer, err error) {
	w := &writer{site: s}
	if w.file, err = s.Words.Reopen(false); err != nil {
		return nil, err
	}
	o := engine.Options{Transient: true}
	if s.Map != nil {
		o.Create, o.Beside, o.Foreign, o.Groups = true, true, w.file, MapGroups(&s.Map.Layout)
		err = w.data.Init(chronicle.OnDisk{File: w.file}, &s.Map.Layout)
	}
	if err == nil && (makeTable || s.HasTable()) {
		if w.table, err = engine.Open(ctx, s.TablePath, o); err != nil && s.Map != nil && ctx.Err() == nil {
			err = fmt.Errorf("%w: %w", ErrSideTable, err)
		} else if s.Table == nil {
			s.Refresh()
		}
	}
	if err != nil {
		return nil, errors.Join(err, w.close())
	}
	return w, nil
}

func (w *writer) close() (err error) {
	if w.table != nil {
		err = w.table.Close()
	}
	return errors.Join(err, w.file.Close())
}

func (r *run) openWriter(ctx context.Context) (w *writer, err error) {
	if r.writer == nil {
		// Beside the agent a repair must keep records itself.
		if r.writer, err = r.Site.openWriter(ctx, len(r.Agents()) > 0); err == nil {
			r.writer.data.BeforeStore = r.BeforeStore
		}
	}
	return r.writer, err
}

func (r *run) closeWriter() (err error) {
	if r.writer != nil {
		err = r.writer.close()
	}
	r.writer = nil
	return err
}

// A hold is an update or write lock of the repair's own. engine.Hold documents it.
type hold interface {
	Mode() rwulock.Mode
	Upgrade(ctx context.Context, limit timeout.Limit) error
	Unlock() error
	Abandon(proven bool) error
	Mark()
	ClearMark() error
}

// acquire takes a lock in the ordinary way, even if it is marked.
func (w *writer) acquire(ctx context.Context, id ID, mode rwulock.Mode, limit time.Duration) (hold, error) {
	request := engine.Request{Mode: mode, Limit: timeout.After(limit), IgnoringMark: true}
	if w.table != nil && id.Index < 0 {
		return w.table.AcquireName(ctx, id.Group, request)
	}
	if w.table != nil {
		l, err := w.table.Find(id.Group, id.Index)
		if err != nil {
			return nil, err
		}
		return l.Acquire(ctx, request)
	}
	h, err := w.bare(id)
	if err == nil {
		err = h.acquire(ctx, word.Acquires[mode], request.Limit)
	}
	return h, err
}

// reclaim is engine.Lock.Reclaim. The hold is nil if it has taken none over.
func (w *writer) reclaim(ctx context.Context, s Status, prepare func(), choose func(engine.Census) uint64) (uint64, hold, error) {
	if w.table != nil {
		group := s.Group
		if s.Index < 0 { // another name can get that index only once the lock is free
			group = ""
		}
		l, err := w.table.FindListed(group, s.listedAt)
		if err != nil {
			return 0, nil, err
		}
		taken, h, err := l.Reclaim(ctx, prepare, choose)
		if !h.Taken() {
			return taken, nil, err
		}
		return taken, h, err
	}
	h, err := w.bare(s.ID)
	if err != nil {
		return 0, nil, err
	}
	prepare()
	state := h.Load()
	taken := choose(engine.Census{Word: state})
	switch {
	case !word.Valid(state) && taken != 0 && h.CompareAndSwap(state, word.Write):
		return taken, h, nil
	case !word.Valid(state):
		return 0, nil, nil
	}
	if taken = h.Take(word.Min(taken, state)); taken&word.Exclusive == 0 {
		return taken, nil, nil
	}
	return taken, h, nil
}

// A bareHold is a hold of a word that no table knows of.
type bareHold struct{ *word.Word }

func (w *writer) bare(id ID) (bareHold, error) {
	if segment, ok := w.site.Segment(id); ok {
		return bareHold{word.In(w.data.Mem, w.data.LockAt(segment))}, nil
	}
	plain, err := mapWord(w.file, w.site.offset)
	return bareHold{plain}, err
}

func (h bareHold) acquire(ctx context.Context, op *word.Op, limit timeout.Limit) error {
	return (&wait.Handle{Word: h.Word, Gate: new(wait.Gate), Limit: limit}).Acquire(ctx, op)
}

func (h bareHold) Mode() rwulock.Mode {
	if h.Load()&word.Write != 0 {
		return rwulock.Write
	}
	return rwulock.Update
}

func (h bareHold) Upgrade(ctx context.Context, limit timeout.Limit) error {
	return h.acquire(ctx, &word.Upgrade, limit)
}

func (h bareHold) Unlock() error    { return h.UnlockExclusive() }
func (bareHold) Abandon(bool) error { return nil }
func (bareHold) Mark()              {}
func (bareHold) ClearMark() error   { return nil }
