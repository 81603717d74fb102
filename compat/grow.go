package compat

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/ledger"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

// A JVM maps the bulks of extra tiers that exist when it opens a map, and any later one
// when a thread first meets it, with no synchronisation. Two threads that do so at once
// leave it with wrong addresses for good. A JVM that is opening the map reads the count
// of bulks twice, and takes its file lock only afterwards. So a bulk that another process
// adds is safe only while no JVM has the file open at all, but for those with the agent.

// AllowGrowth lets m lengthen the file although a JVM may have it open. That is safe only if
// each JVM uses the map from one thread, and none is opening it just then. Otherwise
// a JVM can miss keys, and its next writes ruin the map.
func (m *Map) AllowGrowth() { m.growthAllowed.Store(true) }

// Grow makes room in the file for so many more extra tiers than are in use, or as many as
// the map's maxBloatFactor allows. Puts can then use those beside JVMs. It returns the
// number of spare tiers, which can be higher, since the file grows in bulks.
//
// If that takes growth, it fails with [ErrFull] while a JVM without the agent has the file open, unless
// [Map.AllowGrowth] was called. It also does if no further tier is allowed. A kill loses
// nothing, but in the last moment leaves the global lock held, for [Repair].
func (m *Map) Grow(ctx context.Context, tiers int) (spare int, err error) {
	switch {
	case tiers < 1:
		return 0, fmt.Errorf("grow by %d tiers: %w", tiers, rwulock.ErrOutOfRange)
	case m.file.Closed():
		return 0, offheap.ErrClosed
	case m.readOnly():
		return 0, offheap.ErrReadOnly
	}
	if err := cmp.Or(m.data.CheckWritable(), m.data.CheckRoom()); err != nil {
		return 0, err
	}
	has := m.data.Tiers()
	if want := min(int64(tiers), has.Limit-has.InUse); want > has.Spare {
		err = m.growTo(ctx, has.InUse+want)
	}
	return int(m.data.Tiers().Spare), err
}

// addTier gives a segment another tier. The caller holds its update lock.
func (m *Map) addTier(ctx context.Context, segment int) error {
	for {
		if err := m.data.CheckRoom(); err != nil {
			return err
		}
		err := m.holdGlobal(ctx, func() error { return m.data.AddTier(segment) })
		if !errors.Is(err, chronicle.ErrNoSpareTier) {
			return err
		}
		// Whoever has grown the file meanwhile, a JVM too, has done the work.
		if err := m.growTo(ctx, m.data.Tiers().InUse+1); err != nil && m.data.Tiers().Spare == 0 {
			return err
		}
	}
}

// growTo lengthens the file to so many extra tiers in all.
func (m *Map) growTo(ctx context.Context, tiers int64) error {
	// A first look, so that a refusal changes nothing.
	if err := outlastVisitors(ctx, func() error { return m.withoutJVM(func() error { return nil }) }); err != nil {
		return err
	}
	var g chronicle.Growth
	if err := mapped.Guard(func() (err error) { g, err = m.data.Reserve(tiers); return err }); err != nil {
		return err
	}
	return outlastVisitors(ctx, func() error {
		return m.holdGlobal(ctx, func() error {
			if err := g.Link(); err != nil {
				return err
			}
			return m.withoutJVM(g.Count)
		})
	})
}

// A refusal says why the file cannot grow.
type refusal struct {
	why     string
	passing bool // it may be for an inspection, or for a JVM whose agent has yet to show itself
}

func (r refusal) Unwrap() error { return ErrFull }

func (r refusal) Error() string {
	return fmt.Sprintf("%v: the file has to grow, which can corrupt a map that a JVM has open, and %s. "+
		"Give each JVM the agent; or stop them and make room with `seglock grow` or Map.Grow; "+
		"or, if each uses the map from one thread, give --allow-growth or call Map.AllowGrowth", ErrFull, r.why)
}

// outlastVisitors calls try again for a while if its refusal may pass.
func outlastVisitors(ctx context.Context, try func() error) error {
	for end := time.Now().Add(2 * time.Second); ; {
		var r refusal
		if err := try(); !errors.As(err, &r) || !r.passing || time.Now().After(end) || rescue.Pause(ctx, 5*time.Millisecond) != nil {
			return err
		}
	}
}

// withoutJVM calls fn, which must be quick, unless a JVM may have the file open.
//
// A lease proves that nobody has. Beside other Go processes there is none to be had. What
// escapes then is a JVM that /proc does not show, if it has no file lock or none yet.
func (m *Map) withoutJVM(fn func() error) error {
	if m.growthAllowed.Load() {
		return fn()
	}
	lease, unproven := m.file.Lease()
	if unproven == nil {
		return wait.Holding(fn, lease.Release)
	}
	if err := m.checkFileLock(); err != nil {
		return err
	}
	opened, stop := m.file.WatchOpens()
	defer stop()
	others, _ := m.file.Processes()
	if i := slices.IndexFunc(others, lacksAgent); i >= 0 {
		return refusal{fmt.Sprintf("the JVM with process id %d has", others[i].PID), m.hasAgents()}
	}
	shared, err := m.file.LockedByOthers(mapped.InUse(), mapped.Exclusive)
	if err == nil && errors.Is(unproven, mapped.ErrInUse) && !shared && len(others) == 0 && !m.file.OpenHereToo() {
		return refusal{"a process that cannot be seen from here has it open", true}
	}
	if err := cmp.Or(err, m.checkFileLock()); err != nil {
		return err
	}
	if opened() {
		return refusal{"other processes keep opening it", true}
	}
	return fn()
}

// lacksAgent reports whether p is a JVM without the agent, which would make it safe.
func lacksAgent(p mapped.Process) bool {
	return p.JVM && !slices.ContainsFunc(p.Companions, func(suffix string) bool { return strings.HasPrefix(suffix, ledger.Suffix) })
}

func (m *Map) hasAgents() bool {
	path, err := filepath.EvalSymlinks(m.file.Path())
	if err != nil {
		return false
	}
	folder := ledger.NewFolder(path, m.header.Segments+1)
	defer folder.Close() // they are read-only
	ledgers, _ := folder.List()
	return len(ledgers) > 0
}

func (m *Map) checkFileLock() error {
	switch locked, err := m.file.LockedWhole(); {
	case errors.Is(err, offheap.ErrClosed):
		return err
	case err != nil:
		return refusal{why: err.Error()}
	case locked:
		return refusal{"its file lock shows that one has, or an earlier release of seglock", m.hasAgents()}
	}
	return nil
}
