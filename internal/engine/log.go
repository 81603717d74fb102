package engine

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/seglock/seglock/rwulock"
)

// news are records for the user's logger. A handler may be slow, or take a lock, so they
// wait until the call that made them is in nobody's way.
type news struct {
	logger  atomic.Pointer[slog.Logger]
	mu      sync.Mutex
	opened  bool
	pending []slog.Record
	some    atomic.Bool // are pending
}

// SetLogger takes nil for none.
func (t *Table) SetLogger(l *slog.Logger) { t.news.logger.Store(l) }

// Logger returns nil if there is none.
func (t *Table) Logger() *slog.Logger { return t.news.logger.Load() }

// note keeps a record about l for the next publish.
func (l Lock) note(level slog.Level, message string, attrs ...slog.Attr) {
	n := &l.group.table.news
	if n.logger.Load() == nil {
		return
	}
	r := slog.NewRecord(time.Now(), level, message, 0)
	r.AddAttrs(slog.String("lock", l.Name()))
	r.AddAttrs(attrs...)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.pending = append(n.pending, r)
	n.some.Store(true)
}

func (n *news) open() {
	n.mu.Lock()
	n.opened = true
	n.mu.Unlock()
	n.publish()
}

// publishAside is for the table's own goroutines, on which others rely.
func (n *news) publishAside() {
	if n.some.Load() {
		go n.publish()
	}
}

func (n *news) publish() {
	if !n.some.Load() {
		return
	}
	var due []slog.Record
	n.mu.Lock()
	if n.opened {
		due, n.pending = n.pending, nil
		n.some.Store(false)
	}
	n.mu.Unlock()
	for _, r := range due {
		if l, ctx := n.logger.Load(), context.Background(); l != nil && l.Enabled(ctx, r.Level) {
			_ = l.Handler().Handle(ctx, r) // as a Logger does
		}
	}
}

func (l Lock) noteDeaths(dead []found) {
	for _, e := range dead {
		held := "nothing"
		if hold := max(e.before()&holdMask, e.after()&holdMask); hold != 0 {
			held = rwulock.Mode(hold).String()
		}
		l.note(slog.LevelWarn, "process died", slog.Int("pid", e.pid), slog.String("held", held))
	}
}
