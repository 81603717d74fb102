package main

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/doctor"
	"github.com/seglock/seglock/rwulock"
)

func (a *app) run() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run --mode read|update|write (--index N|--key K|--name S|--all) FILE -- COMMAND [ARG...]",
		Short: "Hold locks while a command runs",
		Long: `Hold locks while a command runs, like flock(1). Signals are passed on to it, and its
exit code becomes seglock's. If seglock is killed outright, the holds count as alive for
as long as the command lives.

JVMs spin while they wait for a segment and throw after 60 s, so keep it short on a map.`,
		Example: `  seglock run --mode update --key EURUSD prices.cm3 -- ./check.sh
  seglock run --mode read --all prices.cm3 -- sleep 5
  seglock run --mode write --name accounts --key alice --timeout 0 app.locks -- ./migrate.sh`,
		DisableFlagsInUseLine: true,
	}
	var s selector
	var mode rwulock.Mode
	s.register(cmd)
	all, untracked := cmd.Flags().Bool("all", false, "every segment of a map, or every lock of a table"), untrackedFlag(cmd)
	modeName := cmd.Flags().String("mode", "", "read, update or write")
	_ = cmd.RegisterFlagCompletionFunc("mode", // the flag exists
		cobra.FixedCompletions([]cobra.Completion{"read", "update", "write"}, cobra.ShellCompDirectiveNoFileComp))
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		switch {
		case cmd.ArgsLenAtDash() != 1 || len(args) < 2:
			return errors.New("want one FILE, then --, then COMMAND")
		case *all != s.empty():
			return errors.New("choose the locks either with --index, --key or --name, or with --all")
		case *modeName == "" || *modeName == mode.String(): // "none"
			return errors.New("missing --mode read, update or write")
		}
		return mode.UnmarshalText([]byte(*modeName))
	}
	cmd.RunE = a.onFile(func(ctx context.Context, f *doctor.File, args []string) error {
		locks, err := s.locks(f)
		if err != nil {
			return err
		}
		if _, err := exec.LookPath(args[0]); errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
			return exitError{exitNotFound, err}
		} else if err != nil {
			return exitError{exitCannot, err}
		}
		child := exec.Command(args[0], args[1:]...)
		child.Stdin, child.Stdout, child.Stderr = os.Stdin, os.Stdout, os.Stderr
		signals := make(chan os.Signal, 8)
		signal.Notify(signals, append(endingSignals(), userSignals...)...)
		return commandResult(f.Run(ctx, child, doctor.RunOptions{
			Mode: mode, Locks: locks, Timeout: max(a.timeout.or(lockTimeout), 1), Untracked: *untracked, Signals: signals,
		}))
	})
	return cmd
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
