package main

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/doctor"
)

func (a *app) verify() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify FILE",
		Short: "Check that a map is sound",
		Long: `Check a map's slots, entries, checksums, free lists, counters and tier chains, and name
each fault. It changes nothing. The exit code is 65 if there is a fault.

While the map is in use it holds one segment's update lock at a time, so lookups go on.
A lock that is stuck for --timeout, here 10 s by default, is a fault. A file that
cannot be written is read without locks.`,
		Example: `  seglock verify prices.cm3
  seglock verify --json /backup/prices.cm3`,
		Args: arguments("FILE"),
	}
	showProgress := progressFlag(cmd)
	cmd.RunE = a.onMapFile(func(ctx context.Context, f *doctor.File, _ []string) error {
		var p progress
		finish := func() {}
		if terminal := isTerminal(os.Stderr) && !a.json; terminal || *showProgress {
			finish = a.report(ctx, &p, terminal, func(done, total int64) string { return fmt.Sprintf("checked %d of %d segments", done, total) })
		}
		// Under no limit at all, a busy map would seem stuck.
		wait := max(a.timeout.or(10*time.Second), leastSnapshotWait)
		v, err := compat.Verify(ctx, a.path, compat.VerifyOptions{Wait: wait, Progress: func(done, total int) {
			p.done.Store(int64(done))
			p.total.Store(int64(total))
		}})
		if finish(); err != nil {
			return err
		}
		if a.json {
			err = a.stdout.json(v)
		} else {
			a.printVerification(f, v)
		}
		if err == nil && len(v.Faults) > 0 {
			return exitError{code: exitBadFile}
		}
		return err
	})
	return cmd
}

func (a *app) printVerification(f *doctor.File, v *compat.Verification) {
	for _, fault := range v.Faults {
		a.stdout.line("%s: %s", lockName(fault.Segment), describeFault(keysOf(f), fault))
	}
	if v.Offline > 0 {
		a.stdout.line("Read %s without locks, since nobody has the file open for writing.", count(v.Offline, "segment", "segments"))
	}
	if v.Unlocked > 0 {
		a.stdout.line("Read %s without locks, since they could not be had. A change in progress can look like a fault.",
			count(v.Unlocked, "segment", "segments"))
	}
	if v.Unchecked > 0 {
		a.stdout.line("No checksum vouches for %s, so a damaged value there cannot be seen.", count(int(v.Unchecked), "entry", "entries"))
	}
	if len(v.Faults) > 0 {
		a.stdout.line("DAMAGED: %s. `seglock repair --all --dry-run` shows what can be mended.", count(len(v.Faults), "fault", "faults"))
	} else {
		a.stdout.line("OK: %s in %s.", count(int(v.Entries), "entry", "entries"), count(v.Segments, "segment", "segments"))
	}
}

func lockName(segment int) string {
	if segment == compat.GlobalSegment {
		return "global state"
	}
	return fmt.Sprint("segment ", segment)
}

// keysOf returns how the keys of a map are written in a message.
func keysOf(f *doctor.File) column { return codecFlags{}.codec(f).key }

func describeFault(keys column, fault compat.Fault) string {
	if fault.Key == nil {
		return fault.Text
	}
	return fmt.Sprintf("%s (key %.100s)", fault.Text, keys.show(fault.Key).plain())
}
