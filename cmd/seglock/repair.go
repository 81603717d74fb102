package main

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/doctor"
	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/rwulock"
)

func (a *app) repair() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "repair FILE",
		Short: "Free the locks of dead processes, while the file stays in use",
		Long: `Free the locks that dead processes left in a map, a table, a struct or a plain word. Whoever
waits goes on. The exit code is 1 if something is left.

It acts by itself on proof: if nobody has the file open, or if the holder kept records, as
tracked Go processes and JVMs with the agent do. In a map it mends each segment first, which
loses at most the entries that were being written. Those are named, and saved to a file.

--force is your word that whoever holds a lock throughout --observe is dead. If that is a
living JVM, data can be lost, so be sure, and copy the file first. If several locks are stuck
beside a JVM, some holders may be alive and waiting for the others: then choose one lock, or
--every-lock. Outside a map, --force also releases a dead writer's lock whose data nothing has
mended, and clears a mark of inconsistency.`,
		Example: `  seglock repair prices.cm3
  seglock repair --force --index 27 --word 0x80000000 prices.cm3
  seglock repair --watch prices.cm3
  seglock repair --force --name alice app.locks
  seglock repair --force --offset 64 counter.dat`,
	}
	var o repairFlags
	o.register(cmd)
	a.offsetFlag(cmd)
	cmd.Args = cobra.MatchAll(arguments("FILE"), func(*cobra.Command, []string) error { return o.check(cmd) })
	once := a.onFile(func(ctx context.Context, f *doctor.File, _ []string) error {
		chosen, err := a.chosenLocks(f, &o)
		if err != nil {
			return err
		}
		if segments, ok := segmentsOf(f, chosen); ok {
			o.Locks = segments
			return a.repairMap(ctx, f, o.RepairOptions)
		}
		if i := slices.IndexFunc(mapOnlyFlags, cmd.Flags().Changed); i >= 0 {
			return usagef("--%s is only for a map whose entries can be changed", mapOnlyFlags[i])
		}
		return a.printRecovery(f.Repair(ctx, doctor.RepairOptions{
			DryRun: o.DryRun, Observation: o.Observation, Force: o.Force, EveryLock: o.EveryLock, Locks: chosen,
		}))
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		o.Observation, a.accepted, a.path = *o.observe, true, args[0]
		if o.watch {
			return a.keepRepairing(cmd.Context(), &o)
		}
		if info, err := os.Stat(a.path); !o.ifExists || err == nil && info.Size() > 0 || err != nil && !errors.Is(err, fs.ErrNotExist) {
			return once(cmd, args)
		}
		if a.json {
			return a.stdout.json(compat.RepairReport{DryRun: o.DryRun, Locks: []compat.LockRepair{}})
		}
		a.stdout.line("Nothing to do: %s has not been made yet.", a.path)
		return nil
	}
	return cmd
}

type repairFlags struct {
	selector
	compat.RepairOptions
	observe                   *time.Duration
	word                      uint64
	watch, untilEOF, ifExists bool
}

var mapOnlyFlags = []string{"all", "drop-damaged", "keep-doubtful", "save-dir"}

func (o *repairFlags) register(cmd *cobra.Command) {
	o.selector.register(cmd)
	o.observe = observeFlag(cmd)
	flags := cmd.Flags()
	flags.BoolVar(&o.DryRun, "dry-run", false, "show the plan and change nothing")
	flags.BoolVar(&o.Force, "force", false, "take stuck locks even if their holders are not proven dead")
	flags.BoolVar(&o.EveryLock, "every-lock", false, "with --force, take all stuck locks, even if there are several beside a JVM")
	flags.BoolVar(&o.All, "all", false, "also mend the segments that nobody holds")
	flags.BoolVar(&o.DropDamaged, "drop-damaged", false, "let a segment lose more entries than a killed writer explains")
	flags.BoolVar(&o.KeepDoubtful, "keep-doubtful", false, "keep entries whose checksums alone are wrong, and renew those")
	flags.StringVar(&o.SaveDir, "save-dir", "", "save removed entries in `DIR`, and not beside the map")
	flags.Uint64Var(&o.word, "word", 0, "act only if the chosen lock's word is still the `WORD` that inspect showed")
	flags.BoolVar(&o.watch, "watch", false, "keep running, and repair a map after each death that is proven")
	flags.BoolVar(&o.untilEOF, "until-eof", false, "with --watch, end when standard input does, and report on standard error")
	flags.BoolVar(&o.ifExists, "if-exists", false, "a file that is missing or empty is no error, and --watch waits for it")
}

func (o *repairFlags) check(cmd *cobra.Command) error {
	changed := cmd.Flags().Changed
	switch {
	case o.watch && (!o.empty() || slices.ContainsFunc([]string{"dry-run", "force", "every-lock", "all", "drop-damaged", "word", "offset"}, changed)):
		return errors.New("--watch goes only with --save-dir, --keep-doubtful, --if-exists and --until-eof")
	case o.untilEOF && !o.watch:
		return errors.New("--until-eof goes with --watch")
	case o.EveryLock && (!o.Force || !o.empty()):
		return errors.New("--every-lock goes with --force, in place of a choice of locks")
	case changed("offset") && !o.empty():
		return errors.New("--offset chooses the lock by itself")
	case changed("word") && o.word == 0:
		return errors.New("--word 0 is a free lock, which needs no repair")
	}
	return nil
}

// chosenLocks returns nil if the flags choose none.
func (a *app) chosenLocks(f *doctor.File, o *repairFlags) (chosen map[doctor.LockID]rwulock.State, err error) {
	var locks []doctor.LockID
	if !o.empty() || a.offset != nil {
		if locks, err = a.locks(f, o.selector); err != nil {
			return nil, err
		}
		chosen = map[doctor.LockID]rwulock.State{}
	}
	if o.word != 0 && len(locks) != 1 {
		return nil, usagef("--word is for one lock: choose it with --index, --key or --name")
	}
	for _, l := range locks {
		chosen[l] = rwulock.State(o.word)
	}
	return chosen, nil
}

// segmentsOf reports whether the locks are those of a map that can be mended.
func segmentsOf(f *doctor.File, chosen map[doctor.LockID]rwulock.State) (segments map[int]rwulock.State, ok bool) {
	if _, isMap := f.Header(); !isMap || chronicle.Unbox(f).CheckWritable() != nil {
		return nil, false
	}
	if chosen != nil {
		segments = map[int]rwulock.State{}
	}
	for l, shown := range chosen {
		switch {
		case l == doctor.LockID{Group: doctor.GlobalGroup}:
			segments[compat.GlobalSegment] = shown
		case l.Group == compat.SegmentGroup && !l.IsNamed():
			segments[l.Index] = shown
		default:
			return nil, false
		}
	}
	return segments, true
}

func (a *app) repairMap(ctx context.Context, f *doctor.File, o compat.RepairOptions) error {
	r, err := compat.Repair(ctx, a.path, o)
	if err != nil && len(r.Locks) == 0 {
		return err
	}
	if err = errors.Join(err, a.printRepair(keysOf(f), r, o.All)); err == nil && !r.Complete() {
		return exitError{code: exitNo}
	}
	return err
}

// keepRepairing ends well on a signal, as watch does.
func (a *app) keepRepairing(ctx context.Context, o *repairFlags) error {
	keys := column{format: hexFormat}
	look := func() error {
		f, err := a.open(ctx, a.path)
		if err != nil {
			return err
		}
		defer f.Close() // it is read-only
		if err = a.needMap(f); err == nil {
			keys = keysOf(f)
		}
		return err
	}
	if !o.ifExists {
		if err := look(); err != nil {
			return err
		}
	}
	watching, stop := context.WithCancel(ctx)
	defer stop()
	if o.untilEOF {
		a.stdout = newPrinter(ctx, os.Stderr)
		go func() {
			_, _ = io.Copy(io.Discard, os.Stdin)
			time.AfterFunc(lastWatch, stop)
		}()
	}
	err := compat.AutoRepair(watching, a.path, compat.AutoRepairOptions{
		SaveDir: o.SaveDir, KeepDoubtful: o.KeepDoubtful,
		Watching: func() {
			if look() == nil && !a.json && !o.untilEOF {
				a.stdout.line("Watching %s for holders that die.", a.path)
				_ = a.stdout.Flush() // the last flush reports it
			}
		},
		Report: func(r *compat.RepairReport, err error) {
			if len(r.Locks) > 0 {
				if o.untilEOF && !a.json { // among another program's output
					a.stdout.line("seglock: repair of %s:", a.path)
				}
				err = errors.Join(err, a.printRepair(keys, r, false), a.stdout.Flush())
			}
			if err != nil && ctx.Err() == nil {
				a.complain(err)
			}
		},
	})
	if watching.Err() == nil {
		return err
	}
	a.stdout.out.Reset(io.Discard) // the signal may have cut a report short
	return nil
}

// lastWatch is how long --until-eof goes on, to repair after the process that has closed its input by dying.
const lastWatch = 300 * time.Millisecond
