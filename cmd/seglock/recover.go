package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/doctor"
	"github.com/seglock/seglock/rwulock"
)

func (a *app) recover() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "recover FILE",
		Short: "Do a part of what repair does; for older scripts",
		Long: `Use "repair" instead. This undoes what dead tracked processes provably left, and clears the
read locks and waits of others that are proven dead. It mends nothing, and leaves a map's
update and write locks. The exit code is 1 if a lock is still stuck.

--force clears the named lock, and a table's mark of inconsistency. It can lose data, so
copy the file first. It takes away the holds of living JVMs too, so be sure that there
are none. While the file may be in use it keeps whoever is queued behind those holds. The
lock changes only if its word still is as shown: by "inspect", in --word, or else by a
fresh inspection that finds it stuck and unchanging.`,
		Example: `  seglock recover --dry-run prices.cm3
  seglock recover prices.cm3
  seglock recover --force --index 27 --word 0x100000000 prices.cm3
  seglock recover --force --name 'accounts[7]' app.locks
  seglock recover --force --name alice app.locks`,
	}
	var s selector
	s.register(cmd)
	observe, flags := observeFlag(cmd), cmd.Flags()
	dryRun := flags.Bool("dry-run", false, "show the plan and change nothing")
	force := flags.Bool("force", false, "reset the locks that --index, --key or --name choose")
	word := flags.Uint64("word", 0, "with --force, the `WORD` that inspect showed, such as 0x100000000")
	cmd.Args = cobra.MatchAll(arguments("FILE"), func(*cobra.Command, []string) error {
		if *force && s.empty() {
			return errors.New("--force needs a lock: --index, --key or --name")
		}
		if !*force && (!s.empty() || flags.Changed("word")) {
			return errors.New("--index, --key, --name and --word go with --force")
		}
		return nil
	})
	cmd.RunE = a.onFile(func(ctx context.Context, f *doctor.File, _ []string) error {
		ctx, cancel := a.opening(ctx, 3**observe)
		defer cancel()
		if !*force {
			return a.printRecovery(f.Recover(ctx, doctor.RecoverOptions{DryRun: *dryRun, Observation: *observe}))
		}
		switch locks, err := a.locks(f, s); {
		case err != nil:
			return err
		case locks[0].IsNamed() && !hasHadNames(ctx, f):
			return fmt.Errorf("%w: there is no group %q, and no lock by name has ever been taken", doctor.ErrSelection, locks[0].Group)
		case !flags.Changed("word"):
			return a.printRecovery(forceStuck(ctx, f, locks, *observe, *dryRun))
		case len(locks) > 1:
			return usagef("--word is for one lock, not %d", len(locks))
		default:
			return a.printRecovery(f.Force(ctx, map[doctor.LockID]rwulock.State{locks[0]: rwulock.State(*word)}, doctor.ForceOptions{DryRun: *dryRun}))
		}
	})
	return cmd
}

// hasHadNames tells a free lock by name from a mistyped group.
func hasHadNames(ctx context.Context, f *doctor.File) bool {
	r, err := f.Inspect(ctx, time.Nanosecond)
	if err != nil {
		return true // the next call reports it
	}
	_, had := r.Stats[""]
	return had
}

// forceStuck forces those of the locks that an inspection finds stuck and steady.
func forceStuck(ctx context.Context, f *doctor.File, locks []doctor.LockID, observe time.Duration, dryRun bool) (*doctor.Recovery, error) {
	report, err := f.Inspect(ctx, observe)
	if err != nil {
		return nil, err
	}
	found := map[doctor.LockID]doctor.Finding{}
	for _, finding := range report.Locks {
		found[finding.LockID] = finding
	}
	shown := map[doctor.LockID]rwulock.State{}
	var spared []doctor.Finding
	for _, l := range locks {
		if finding, ok := found[l]; finding.Stuck && finding.Steady {
			shown[l] = finding.State.State
		} else if ok {
			finding.Verdict = "left alone: " + finding.Verdict
			spared = append(spared, finding)
		}
	}
	r, err := f.Force(ctx, shown, doctor.ForceOptions{DryRun: dryRun})
	r.Remaining = append(r.Remaining, spared...)
	return r, err
}

// printRecovery tells of the changes even if an error followed them.
func (a *app) printRecovery(r *doctor.Recovery, err error) error {
	switch {
	case err != nil && (r == nil || len(r.Actions) == 0):
		return err
	case a.json:
		err = errors.Join(err, a.stdout.json(r))
	default:
		a.stdout.recovery(r)
	}
	if err == nil && len(r.Remaining) > 0 {
		return exitError{code: exitNo}
	}
	return err
}

func (p *printer) recovery(r *doctor.Recovery) {
	did, left := "cleared", "left"
	if r.DryRun {
		did, left = "would clear", "would be left"
	}
	for _, action := range r.Actions {
		p.line("%s: %s %s (word %#x)%s", title(action.LockID, action.Name), did, action.Cleared, uint64(action.Before.State),
			when(action.MayHaveWritten, "; the data under it may be half written"))
		if action.Kept != "" {
			p.line("  Kept, since a living process may be queued: %s. Inspect the file again.", action.Kept)
		}
	}
	if r.InUse != "" {
		p.line("The file is in use or may be, so the locks of JVMs are left alone: %s.", r.InUse)
	}
	p.findings(r.Remaining)
	switch {
	case len(r.Remaining) > 0:
		p.line("NOT RECOVERED: %s %s.", count(len(r.Remaining), "lock", "locks"), left)
	case len(r.Actions) == 0:
		p.line("Nothing to do.")
	}
	if r.DryRun {
		p.line("This was a dry run: nothing was changed.")
	}
}
