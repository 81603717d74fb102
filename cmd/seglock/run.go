package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"time"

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
with 75. Of -s, -x (or -e) and --mode, the last counts. -n is also --nb and --nonblocking.

The locks are released when the command ends. If it leaves workers behind, as a script that
is killed does, --descendants holds the locks until they have ended too.

In a map, or a table with groups, say which locks to take. They are taken in ascending
order, all or none. JVMs spin while they wait for a segment and throw after 60 s, so keep
the command short on a map.`,
		Example: `  seglock run -n job.lock -- ./backup.sh
  seglock run -nq -E 0 --descendants job.lock -c 'backup | gzip >backup.gz'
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
	var command []string
	cmd.Args = func(cmd *cobra.Command, args []string) (err error) {
		switch command, err = f.arguments(cmd, args); {
		case err != nil:
			return err
		case *all && !s.empty():
			return errChoose
		case s.empty() && (s.byName || cmd.Flags().Changed("name")):
			return errors.New("--name is empty")
		}
		return nil
	}
	onFile := a.onFile(func(ctx context.Context, file *doctor.File, _ []string) error {
		locks, err := a.locks(file, s)
		switch {
		case err != nil:
			return err
		case *all && locks[0].IsNamed():
			return usagef("--all takes the locks of a table's groups, and this one has only locks by name")
		case !*all && s.empty() && !locks[0].IsNamed():
			return usageError{errChoose}
		}
		child, err := findCommand(command)
		if err != nil {
			return err
		}
		signals := make(chan os.Signal, 8)
		signal.Notify(signals, append(endingSignals(), userSignals...)...)
		how, began := doctor.RunOptions{
			Mode: f.mode, Locks: locks, Timeout: max(f.limit(a.timeout), 1), Untracked: o.untracked, Signals: signals, NoInherit: f.close,
			ClearMark: func(name string) {
				a.warn(ctx, fmt.Sprintf("the last holder of lock %q did not finish, and may have left its work half done; going ahead", name))
			},
		}, time.Now()
		if f.verbose {
			how.Before = func() {
				a.stdout.line("seglock: getting lock took %.6f seconds", time.Since(began).Seconds())
				a.stdout.line("seglock: executing %s", command[0])
				_ = a.stdout.Flush() // the last flush reports it
			}
		}
		if f.descendants {
			how.Signals = nil
			if how.Wait, err = adoptOrphans(child, signals); err != nil {
				return err
			}
		}
		if err = file.Run(ctx, child, how); child.Process == nil && codeOf(err) == exitTimeout {
			if f.quiet {
				err = nil
			}
			return exitError{f.conflictCode(cmd), err}
		}
		return commandResult(err)
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if a.accepted = true; !*all && !s.narrowed() && !o.untracked && !s.meansMap(args[0]) {
			if err := doctor.EnsureTable(cmd.Context(), args[0]); err != nil {
				return onlyFlockCan(args[0], err)
			}
		}
		return onlyFlockCan(args[0], onFile(cmd, args))
	}
	return cmd
}

// meansMap reports whether a call can only be for a map, whose place a new table must not take.
func (s *selector) meansMap(path string) bool {
	group, _, _ := strings.Cut(s.name, "[")
	return !s.byName && (group == compat.SegmentGroup || group == doctor.GlobalGroup) || s.decode || filepath.Ext(path) == ".cm3"
}

var errChoose = errors.New("choose the locks either with --index, --key or --name, or with --all")

// lookPath searches as execvp(3) does: also in relative folders, and with no PATH at all.
func lookPath(name string) (string, error) {
	if runtime.GOOS == "windows" || strings.Contains(name, "/") || name == "" {
		return exec.LookPath(name)
	}
	folders, set := os.LookupEnv("PATH")
	if !set {
		folders = "/bin:/usr/bin"
	}
	var failure error = &exec.Error{Name: name, Err: exec.ErrNotFound}
	for folder := range strings.SplitSeq(folders, ":") {
		path := cmp.Or(folder, ".") + "/" + name
		if _, err := exec.LookPath(path); err == nil {
			return path, nil
		} else if info, missing := os.Stat(path); missing == nil && !info.IsDir() {
			failure = err
		}
	}
	return "", failure
}

func findCommand(args []string) (*exec.Cmd, error) {
	path, err := lookPath(args[0])
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		return nil, exitError{exitNotFound, err}
	} else if err != nil {
		return nil, exitError{exitCannot, err}
	}
	child := &exec.Cmd{Path: path, Args: args}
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
