package locktable

import (
	"context"
	"fmt"
	"log/slog"
	"os/exec"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/rwulock"
)

// A Table is an open file of locks. It is safe for concurrent use. Each open
// Table counts as a process of its own, which lives until the real one ends or
// the Table is closed.
type Table engine.Table

func (t *Table) engine() *engine.Table { return (*engine.Table)(t) }

// Config returns the groups that the file has now, with all defaults filled in.
func (t *Table) Config() Config {
	c := Config{Owners: t.engine().Owners()}
	for _, s := range t.engine().Groups() {
		g := Group{Name: s.Name, Locks: s.Locks, Outsiders: s.Outsiders, Offset: s.Offset, Stride: s.Stride}
		if s.Fair {
			g.Order = Fair
		}
		c.Groups = append(c.Groups, g)
	}
	return c
}

// Offset returns where a lock's word lies, for an outsider to map: in the
// table's file or, for a side table, in the foreign one. It refuses a group that
// is closed to outsiders.
func (t *Table) Offset(group string, index int) (int64, error) {
	l, err := t.engine().Find(group, index)
	if err != nil {
		return 0, err
	}
	if at, open := l.Offset(); open {
		return at, nil
	}
	return 0, fmt.Errorf("group %q is closed to outsiders", group)
}

// Close ends all waits, and makes later acquires fail with offheap.ErrClosed. It may be
// called while the table is in use.
//
// It takes no lock away. What is held can still be released, and the file stays open
// until then. Closing again does nothing.
func (t *Table) Close() error { return t.engine().Close() }

// Check returns offheap.ErrReplaced if the table's file, or a side table's foreign
// file, was deleted or replaced since it was opened, and offheap.ErrShortFile if it
// was truncated.
//
// The users of a deleted table go on excluding each other. Once another file has taken
// its name, the table closes itself within a second, or a few among hundreds of users: waits end and acquires fail with
// ErrReplaced, and what is held can still be released.
func (t *Table) Check() error { return t.engine().Check() }

// Inherit makes this table's holds count as alive for as long as cmd, or any
// descendant that keeps its descriptors, outlives this process. Its waits end with this
// process. Children otherwise keep nothing alive. Call it before starting cmd. It fails
// on Windows.
//
// If this process is killed in the middle of an upgrade or downgrade, nobody can tell which mode
// the hold has. A recovery of that lock then has to wait until the children have ended.
//
// It appends to cmd.ExtraFiles. The descriptors that it adds are read-only, have numbers
// from 10 up, and displace none that cmd would have inherited.
func (t *Table) Inherit(cmd *exec.Cmd) error {
	return named("pass a table on to a child", t.engine().Inherit(cmd))
}

// SetLogger has the table tell l what this process finds and does. Nil, the default, is silent.
// Each record has the attribute "lock", and most have the "pid" of the process that died:
//
//	WARN   process died              "held" is a mode, or "nothing" for a wait
//	WARN   lock marked inconsistent
//	INFO   lock recovered            "suspect" says that something is left for a repair
//	INFO   repaired
//	ERROR  repair failed             with the "error"
//	WARN   wait ran out              with "wanted", "waited" and the ids of the "holders"
//
// A death is logged by the one process that recovers from it.
func (t *Table) SetLogger(l *slog.Logger) { t.engine().SetLogger(l) }

// Recover undoes what dead processes have left, and returns when that is done.
// Opening a table and waiting for its locks do this too, so few programs need it.
func (t *Table) Recover(ctx context.Context) error { return named("recover", t.engine().Recover(ctx)) }

// Force takes off a lock's word everything that no living user of this table has:
// what dead processes left, and the holds and waits of outsiders. It does so only if the
// word still is as shown, and reports whether it was. The group and index are as in [Status].
//
// The table cannot tell a living outsider from a dead one. If you know of one, give its
// part of the word as keep, which then stays. Otherwise give zero.
//
// If that ends a write or update hold, the lock is marked inconsistent, except in
// a table from [Beside]. Outsiders see no mark; [Ref.Repair] keeps them out.
func (t *Table) Force(ctx context.Context, group string, index int, shown, keep rwulock.State) (changed bool, err error) {
	l, err := t.engine().FindListed(group, index)
	if err != nil {
		return false, err
	}
	changed, err = l.Force(ctx, uint64(shown), uint64(keep))
	return changed, named("force "+l.Name(), err)
}

// named puts what an error is about in front of it.
func named(subject string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", subject, err)
}
