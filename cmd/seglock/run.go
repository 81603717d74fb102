package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/doctor"
)

func (a *app) run() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run [flags] FILE -- COMMAND [ARG...]",
		Short: "Hold locks while a command runs",
		Long: `Hold locks while a command runs, like flock(1). Signals are passed on to it, and its
exit code becomes seglock's. If seglock is killed outright, the holds count as alive for
as long as the command lives.

A FILE that is missing or empty becomes a lock table, in which run takes one write lock:
that of --name, or else the one called "` + doctor.DefaultName + `". After a killed job the next one runs,
with a line on standard error. Without -n or -w it waits for --timeout, and then exits
with 75. Of -s, -x and --mode, the last counts.

In a map, or a table with groups, say which locks to take. They are taken in ascending
order, all or none. JVMs spin while they wait for a segment and throw after 60 s, so keep
the command short on a map.`,
		Example: `  seglock run -n job.lock -- ./backup.sh
  seglock run -w forever --name "$USER" jobs.lock -- ./report.sh
  seglock run --mode update --key EURUSD prices.cm3 -- ./check.sh
  seglock run --name accounts --key alice app.locks -- ./migrate.sh`,
		DisableFlagsInUseLine: true,
	}
	var s selector
	var f flockFlags
	s.register(cmd)
	f.register(cmd)
	var o mapFlags
	o.register(cmd)
	all := cmd.Flags().Bool("all", false, "every segment of a map, or every lock of a table's groups")
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		switch {
		case cmd.ArgsLenAtDash() != 1 || len(args) < 2:
			return errors.New("want one FILE, then --, then COMMAND")
		case *all && !s.empty():
			return errChoose
		case s.empty() && (s.byName || cmd.Flags().Changed("name")):
			return errors.New("--name is empty")
		}
		return nil
	}
	onFile := a.onFile(func(ctx context.Context, file *doctor.File, args []string) error {
		locks, err := a.locks(file, s)
		switch {
		case err != nil:
			return err
		case *all && locks[0].IsNamed():
			return usagef("--all takes the locks of a table's groups, and this one has only locks by name")
		case !*all && s.empty() && !locks[0].IsNamed():
			return usageError{errChoose}
		}
		child, err := findCommand(args)
		if err != nil {
			return err
		}
		signals := make(chan os.Signal, 8)
		signal.Notify(signals, append(endingSignals(), userSignals...)...)
		err = file.Run(ctx, child, doctor.RunOptions{
			Mode: f.mode, Locks: locks, Timeout: max(f.limit(a.timeout), 1), Untracked: o.untracked, Signals: signals,
			ClearMark: func(name string) {
				a.warn(ctx, fmt.Sprintf("the last holder of lock %q did not finish, and may have left its work half done; going ahead", name))
			},
		})
		if child.Process == nil && codeOf(err) == exitTimeout {
			return exitError{f.conflictCode(cmd), err}
		}
		return commandResult(err)
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if a.accepted = true; !*all && !s.narrowed() && !o.untracked && !s.meansMap(args[0]) {
			if err := doctor.EnsureTable(cmd.Context(), args[0]); err != nil {
				return err
			}
		}
		return onFile(cmd, args)
	}
	return cmd
}

// meansMap reports whether a call can only be for a map, whose place a new table must not take.
func (s *selector) meansMap(path string) bool {
	group, _, _ := strings.Cut(s.name, "[")
	return !s.byName && (group == compat.SegmentGroup || group == doctor.GlobalGroup) || s.decode || filepath.Ext(path) == ".cm3"
}

var errChoose = errors.New("choose the locks either with --index, --key or --name, or with --all")

func findCommand(args []string) (*exec.Cmd, error) {
	if _, err := exec.LookPath(args[0]); errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		return nil, exitError{exitNotFound, err}
	} else if err != nil {
		return nil, exitError{exitCannot, err}
	}
	child := exec.Command(args[0], args[1:]...)
	child.Stdin, child.Stdout, child.Stderr = os.Stdin, os.Stdout, os.Stderr
	return child, nil
}

// commandResult gives the command's failure the code that a shell would.
func commandResult(err error) error {
	if start := new(fs.PathError); errors.As(err, &start) && start.Op == "fork/exec" {
		return exitError{exitCannot, err}
	}
	ended := new(exec.ExitError)
	if !errors.As(err, &ended) {
		return err
	}
	result := exitError{code: ended.ExitCode()}
	if status, ok := ended.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		result.code = exitSignal + int(status.Signal())
	}
	if err.Error() != ended.Error() { // the release failed as well
		result.cause = err
	}
	return result
}
