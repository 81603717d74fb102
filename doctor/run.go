package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"syscall"
	"time"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// RunOptions says what [File.Run] holds.
type RunOptions struct {
	Mode rwulock.Mode
	// Locks are from [File.Select]. They are either all by name or all of groups. A
	// map's global lock is refused, because JVMs wait only 2 s for it.
	Locks []LockID
	// Timeout limits the wait for all of them together. Zero means [timeout.Default],
	// and less than zero a single attempt.
	Timeout time.Duration
	// Untracked takes a map's locks without its side table, which is otherwise
	// created if need be. See [compat.ErrSideTable].
	Untracked bool
	// Signals are passed on to the command while it runs.
	Signals <-chan os.Signal
	// ClearMark, if set, lets the command run although a lock by name is marked
	// inconsistent, as after a killed job. It is told the name, and then the mark is
	// cleared. A lock of a group always keeps its mark.
	ClearMark func(name string)
	// NoInherit gives cmd no descriptors, so that the holds die with this process.
	NoInherit bool
	// Before, if set, is called under the locks, before cmd is started.
	Before func()
	// Wait, if set, takes the place of cmd.Wait. The locks are held until it returns.
	Wait func() error
}

// Run takes some locks, in the order that cannot deadlock, runs cmd, and releases
// them when it has ended, however it ends. If it cannot have them all it holds
// none and starts nothing. The error is that of [exec.Cmd.Run], or of the locks.
//
// Only the wait ends with ctx; for cmd there is [exec.CommandContext]. Should this
// process be killed, its holds count as alive for as long as cmd lives, except on
// Windows. See [locktable.Table.Inherit]. A script without "#!" is run by /bin/sh.
func (f *File) Run(ctx context.Context, cmd *exec.Cmd, o RunOptions) error {
	f.readGroups()
	switch err := cmp.Or(cmd.Err, f.checkLocks(o.Locks)); {
	case err != nil:
		return err
	case len(o.Locks) == 0:
		return fmt.Errorf("%w: there are none", ErrSelection)
	case slices.ContainsFunc(o.Locks, func(l LockID) bool { return l.IsNamed() != o.Locks[0].IsNamed() }):
		return fmt.Errorf("%w: locks by name and those of groups have no common order", ErrSelection)
	case f.guardsMap() && slices.Contains(o.Locks, globalLock):
		return fmt.Errorf("%w: JVMs wait only 2 s for the global lock, so no command may run under it", ErrSelection)
	case f.isWord():
		return fmt.Errorf("%w: nothing could tell that a command still holds a plain word", ErrSelection)
	case f.m != nil && o.Untracked:
		return f.runUntracked(ctx, cmd, o)
	}
	return f.writable(ctx, func(t *locktable.Table) error {
		waiting, cancel := o.limit(ctx)
		defer cancel()
		hold, err := o.acquire(waiting, t)
		if err != nil {
			return err
		}
		release := func() error {
			// A command may well have written over its lock file.
			if err := t.Check(); errors.Is(err, offheap.ErrShortFile) {
				return fmt.Errorf("the file was truncated while its lock was held, and so excludes nobody: %w", err)
			}
			return hold.Unlock()
		}
		return wait.Holding(func() error {
			if o.NoInherit {
				return o.supervise(ctx, cmd)
			}
			if err := t.Inherit(cmd); err != nil && !errors.Is(err, errors.ErrUnsupported) {
				return err
			}
			return o.supervise(ctx, cmd)
		}, release)
	})
}

// writable calls fn with the table open for locking. For a map that is its side table,
// created if need be.
func (f *File) writable(ctx context.Context, fn func(t *locktable.Table) error) (err error) {
	if err := f.check(); err != nil {
		return err
	}
	if f.m != nil {
		m, err := compat.OpenTracked(ctx, f.path)
		if err != nil {
			return err
		}
		return wait.Holding(func() error { return fn(m.Table()) }, m.Close)
	}
	t, err := locktable.Open(ctx, f.site.TablePath)
	if err != nil {
		return err
	}
	return wait.Holding(func() error { return fn(t) }, t.Close)
}

func (o RunOptions) acquire(ctx context.Context, t *locktable.Table) (locktable.Hold, error) {
	if !o.Locks[0].IsNamed() {
		refs := make([]locktable.Ref, len(o.Locks))
		for i, l := range o.Locks {
			refs[i] = t.At(l.Group, l.Index)
		}
		return refs[0].Lock(ctx, o.Mode, refs[1:]...)
	}
	names := make([]string, len(o.Locks))
	for i, l := range o.Locks {
		names[i] = l.Group
	}
	if o.ClearMark != nil {
		(*engine.Table)(t).SetRepair(func(_ context.Context, name string) error {
			o.ClearMark(name)
			return nil
		})
	}
	// Unlike a wait that has no time left, a try outlasts another process's binding of the name.
	if hold, ok, err := t.TryLock(o.Mode, names...); ok || err != nil {
		return hold, err
	}
	return t.Lock(ctx, o.Mode, names...)
}

func (f *File) runUntracked(ctx context.Context, cmd *exec.Cmd, o RunOptions) error {
	if slices.ContainsFunc(o.Locks, func(l LockID) bool { return !f.isSegment(l) }) {
		return fmt.Errorf("%w: without its side table a map has only segments", ErrSelection)
	}
	m, err := compat.Open(ctx, f.path)
	if err != nil {
		return err
	}
	if err := f.check(); err != nil { // opening it may have copied it up
		return errors.Join(err, m.Close())
	}
	segments := make([]int, len(o.Locks))
	for i, l := range o.Locks {
		segments[i] = l.Index
	}
	waiting, cancel := o.limit(ctx)
	defer cancel()
	held := func() error {
		if runtime.GOOS == "windows" || o.NoInherit {
			return o.supervise(ctx, cmd)
		}
		// The file lock keeps recoveries off the holds while cmd lives.
		inherited, err := f.site.Words.Heir(mapped.InUse())
		if err != nil {
			return err
		}
		return wait.Holding(func() error {
			if err := mapped.Bequeath(cmd, inherited.OS()); err != nil {
				return err
			}
			return o.supervise(ctx, cmd)
		}, inherited.Close)
	}
	return wait.Holding(func() error { return m.Hold(waiting, o.Mode, segments, held) }, m.Close)
}

// start falls back on the shell, as execvp(3) does.
func start(cmd *exec.Cmd) error {
	unstarted := *cmd // a Cmd can be started only once, even if that fails
	err := cmd.Start()
	if !errors.Is(err, syscall.ENOEXEC) {
		return err
	}
	*cmd = unstarted
	cmd.Path, cmd.Args = "/bin/sh", append([]string{"/bin/sh", "--", cmd.Path}, cmd.Args[min(1, len(cmd.Args)):]...)
	return cmd.Start()
}

func (o RunOptions) limit(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, cmp.Or(o.Timeout, timeout.Default))
}

func (o RunOptions) supervise(ctx context.Context, cmd *exec.Cmd) error {
	// A free lock is taken without a look at the context.
	if err := ctx.Err(); err != nil {
		return err
	}
	if o.Before != nil {
		o.Before()
	}
	if err := start(cmd); err != nil {
		return err
	}
	if o.Wait == nil {
		o.Wait = cmd.Wait
	}
	ended, signals := make(chan error, 1), o.Signals
	go func() { ended <- o.Wait() }()
	for {
		select {
		case err := <-ended:
			return err
		case s, open := <-signals:
			if !open {
				signals = nil
				continue
			}
			_ = cmd.Process.Signal(s) // it may have just ended
		}
	}
}
