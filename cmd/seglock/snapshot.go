package main

import (
	"context"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/doctor"
)

// maxMaxHold keeps a JVM that waits throughout well away from its 60 s.
const maxMaxHold = 45 * time.Second

func (a *app) snapshot() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "snapshot FILE COPY",
		Short: "Make a consistent copy of a live map",
		Long: `Copy a map as it is at one instant. Java opens the copy without recovery.

Every segment is held under its update lock until it has been copied: lookups go on,
unless a writer queues, and changes wait. COPY must not exist, and appears only when
it is complete. Runs of zeros become holes.

--timeout limits the wait for the segments, but to no less than 0.5 s. The exit code is 75
if that or --max-hold runs out.`,
		Example: `  seglock snapshot prices.cm3 /backup/prices.cm3
  seglock snapshot --max-hold 2s --json prices.cm3 copy.cm3`,
		Args: arguments("FILE", "COPY"),
	}
	var o mapFlags
	o.register(cmd)
	maxHold := durationFlag(cmd, "max-hold", compat.DefaultMaxHold, fmt.Sprint("fail rather than hold a segment for longer; at most ", maxMaxHold))
	showProgress := progressFlag(cmd)
	cmd.RunE = a.onMapFile(func(ctx context.Context, _ *doctor.File, args []string) error {
		if *maxHold > maxMaxHold {
			return usagef("--max-hold may be at most %v, since JVMs throw after waiting for 60 s", maxMaxHold)
		}
		return a.onMap(ctx, o, func(m *compat.Map) error {
			// The timeout is for the locks, which are all held by the first progress.
			copying, cancel := context.WithCancelCause(ctx)
			defer cancel(nil)
			limit := time.AfterFunc(max(a.timeout.or(lockTimeout), leastSnapshotWait), func() { cancel(context.DeadlineExceeded) })
			defer limit.Stop()

			var p progress
			finish := func() {}
			if terminal := isTerminal(os.Stderr) && !a.json; terminal || *showProgress {
				finish = a.report(ctx, &p, terminal, func(done, total int64) string {
					return fmt.Sprintf("copied %s of %s", size(done), size(total))
				})
			}
			stats, err := m.Snapshot(copying, args[0], compat.SnapshotOptions{MaxHold: *maxHold, Progress: func(done, total int64) {
				limit.Stop()
				p.done.Store(done)
				p.total.Store(total)
			}})
			finish()
			switch {
			case err != nil && ctx.Err() == nil && copying.Err() != nil:
				return exitError{exitTimeout, fmt.Errorf("the timeout ended the wait for the segments: %w", err)}
			case err != nil:
				return err
			}
			return a.printSnapshot(args[0], stats)
		})
	})
	return cmd
}

// leastSnapshotWait gives free segments the time to be taken under a timeout of zero.
const leastSnapshotWait = 500 * time.Millisecond

func (a *app) printSnapshot(path string, s compat.SnapshotStats) error {
	if a.json {
		return a.stdout.json(struct {
			Path    string        `json:"path"`
			Size    int64         `json:"size"`
			Written int64         `json:"written"`
			Held    time.Duration `json:"held_ns"`
		}{path, s.Size, s.Written, s.Held})
	}
	a.stdout.line("%s: %s, of which %s written; segments were held for up to %v",
		path, size(s.Size), size(s.Written), s.Held.Round(time.Microsecond))
	return nil
}

func progressFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("progress", false, "report progress on standard error even if that is not a terminal")
}

type progress struct{ done, total atomic.Int64 }

// report prints p until finish is called. It has a goroutine of its own, because
// the copy must not wait for standard error while it holds the segments.
func (a *app) report(ctx context.Context, p *progress, terminal bool, describe func(done, total int64) string) (finish func()) {
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		stderr := newPrinter(ctx, os.Stderr)
		for last := false; !last; _ = stderr.Flush() {
			select {
			case <-stop:
				last = true
			case <-time.After(250 * time.Millisecond):
			}
			total, done := p.total.Load(), p.done.Load()
			if total == 0 {
				continue
			}
			text := fmt.Sprintf("%s (%d%%)", describe(done, total), 100*done/total)
			switch {
			case a.json:
				_ = stderr.json(map[string]int64{"done": done, "total": total})
			case terminal && !last:
				fmt.Fprint(stderr.out, text, clearLine, "\r")
			case terminal:
				fmt.Fprint(stderr.out, clearLine)
			default:
				stderr.line("%s", text)
			}
		}
	}()
	return func() {
		close(stop)
		<-stopped
	}
}

func size(n int64) string {
	value, units := float64(n)/1024, []string{"KiB", "MiB", "GiB", "TiB"}
	for ; value >= 1024 && len(units) > 1; units = units[1:] {
		value /= 1024
	}
	return fmt.Sprintf("%.1f %s", value, units[0])
}
