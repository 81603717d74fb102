package main

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/doctor"
	"github.com/seglock/seglock/rwulock"
)

func (a *app) repair() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "repair FILE",
		Short: "Mend a map after a killed writer, while it stays in use",
		Long: `Take over the locks that dead holders left, mend their segments and release them.
Other segments stay in service, and JVMs that wait go on by themselves. A segment loses at
most the entry that was being written, which is first saved to a file. The exit code is 1
if something is left.

It acts by itself if nobody has the file open, or if the holder was tracked. --force
is your word that whoever holds a lock throughout --observe is dead. If that is a living
JVM, data can be lost, so be sure, and copy the file first if there is time. No hold is
forced while a higher segment or the global lock stays stuck, since its holder may be
waiting for that. After the global lock every segment is mended.`,
		Example: `  seglock repair --dry-run prices.cm3
  seglock repair --force prices.cm3
  seglock repair --force --index 27 --word 0x80000000 prices.cm3
  seglock repair --watch prices.cm3`,
	}
	var s selector
	s.register(cmd)
	var o compat.RepairOptions
	observe, flags := observeFlag(cmd), cmd.Flags()
	flags.BoolVar(&o.DryRun, "dry-run", false, "show the plan and change nothing")
	flags.BoolVar(&o.Force, "force", false, "take stuck locks even if their holders are not proven dead")
	flags.BoolVar(&o.All, "all", false, "also mend the segments that nobody holds")
	flags.BoolVar(&o.DropDamaged, "drop-damaged", false, "let a segment lose more than one entry")
	flags.StringVar(&o.SaveDir, "save-dir", "", "save removed entries in `DIR`, and not beside the map")
	word := flags.Uint64("word", 0, "act only if the chosen lock's word is still the `WORD` that inspect showed")
	watch := flags.Bool("watch", false, "keep running, and repair after each tracked writer that dies")
	cmd.Args = cobra.MatchAll(arguments("FILE"), func(*cobra.Command, []string) error {
		if *watch && (!s.empty() || slices.ContainsFunc([]string{"dry-run", "force", "all", "drop-damaged", "word"}, flags.Changed)) {
			return errors.New("--watch goes only with --save-dir")
		}
		return nil
	})
	cmd.RunE = a.onFile(func(ctx context.Context, f *doctor.File, _ []string) (err error) {
		if err := a.needMap(f); err != nil {
			return err
		}
		if *watch {
			return a.keepRepairing(ctx, f, o.SaveDir)
		}
		if o.Locks, err = a.chosenLocks(f, s, rwulock.State(*word)); err != nil {
			return err
		}
		if flags.Changed("word") && len(o.Locks) != 1 {
			return usagef("--word is for one lock: choose it with --index, --key or --name")
		}
		if flags.Changed("word") && *word == 0 {
			return usagef("--word 0 is a free lock, which needs no repair")
		}
		o.Observation = *observe
		r, err := compat.Repair(ctx, a.path, o)
		if err != nil && len(r.Locks) == 0 {
			return err
		}
		if err = errors.Join(err, a.printRepair(f, r, o.All)); err == nil && !r.Complete() {
			return exitError{code: exitNo}
		}
		return err
	})
	return cmd
}

func (a *app) chosenLocks(f *doctor.File, s selector, shown rwulock.State) (map[int]rwulock.State, error) {
	if s.empty() {
		return nil, nil
	}
	locks, err := a.locks(f, s)
	chosen := map[int]rwulock.State{}
	for _, l := range locks {
		if l.IsNamed() || l.Group != doctor.GlobalGroup && l.Group != compat.SegmentGroup {
			return nil, usagef("%q is neither a segment nor the global lock", l.Group)
		}
		if l.Group == doctor.GlobalGroup {
			l.Index = compat.GlobalSegment
		}
		chosen[l.Index] = shown
	}
	return chosen, err
}

// keepRepairing ends well on a signal, as watch does.
func (a *app) keepRepairing(ctx context.Context, f *doctor.File, saveDir string) error {
	return a.onMap(ctx, mapFlags{}, func(m *compat.Map) error {
		if !a.json {
			a.stdout.line("Watching %s for tracked writers that die.", a.path)
			_ = a.stdout.Flush() // the last flush reports it
		}
		err := m.AutoRepair(ctx, compat.AutoRepairOptions{SaveDir: saveDir, Report: func(r *compat.RepairReport, err error) {
			if err := errors.Join(err, a.printRepair(f, r, false), a.stdout.Flush()); err != nil && ctx.Err() == nil {
				a.complain(err)
			}
		}})
		if ctx.Err() == nil {
			return err
		}
		a.stdout.out.Reset(io.Discard) // the signal may have cut a report short
		return nil
	})
}

func (a *app) printRepair(f *doctor.File, r *compat.RepairReport, all bool) error {
	if a.json {
		return a.stdout.json(r)
	}
	p, left := a.stdout, 0
	for _, l := range r.Locks {
		name := lockName(l.Segment)
		switch {
		case l.Left != "":
			left++
			p.line("%s: left alone: %s%s", name, l.Why, when(l.State != 0, " ("+l.State.String()+")"))
		case l.Proof == "":
			p.line("%s: %s", name, tense(r, "mended", "would mend"))
		default:
			p.line("%s: %s (%v), %s", name, tense(r, "released", "would release"), l.State, map[compat.Proof]string{
				compat.ProofOffline: "since nobody had the file open", compat.ProofTracked: "since its tracked holder is dead",
				compat.ProofForced: "by force",
			}[l.Proof])
		}
		if l.Left == compat.LeftLossy {
			p.line("  --drop-damaged saves and removes them.")
		}
		if l.Segment == compat.GlobalSegment && l.Left == "" && l.Proof != "" {
			p.line("  %s every segment too, since a JVM's put that gives up on this lock can cost an entry.", tense(r, "Examined", "Would examine"))
		}
		for _, fault := range l.Faults {
			p.line("  %s", describeFault(f, fault))
		}
		if l.Removed > 0 {
			p.line("  %s %s, and with that %s.", tense(r, "Removed", "Would remove"), count(l.Removed, "entry", "entries"), count(l.Lost, "key", "keys"))
		}
		if l.Left == "" && l.Unchecked > 0 && l.State.WriteLocked() {
			p.line("  No checksum vouches for %s here, so it cannot be known whether one is half written.", count(int(l.Unchecked), "entry", "entries"))
		}
	}
	if r.Saved != "" {
		p.line("What was removed is in %s.%s", r.Saved, when(slices.ContainsFunc(r.Locks, func(l compat.LockRepair) bool { return l.Restorable > 0 }),
			" `seglock put --restore` puts back the keys that were lost with a whole value."))
	}
	if r.InUse != "" {
		p.line("The file may be in use: %s. If you are sure that those holders are dead, copy the file and then add --force.", r.InUse)
	}
	switch {
	case left > 0:
		p.line("NOT REPAIRED: %s %s.", count(left, "lock", "locks"), tense(r, "left", "would be left"))
	case len(r.Locks) == 0:
		p.line("Nothing to do.%s", when(!all, " Without --all only what a stuck lock guards is examined."))
	}
	if r.DryRun {
		p.line("This was a dry run: nothing was changed.")
	}
	return nil
}

func tense(r *compat.RepairReport, done, planned string) string {
	if r.DryRun {
		return planned
	}
	return done
}
