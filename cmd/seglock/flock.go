package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

// flockFlags are the options that "run" shares with flock(1), and --mode.
type flockFlags struct {
	mode                               rwulock.Mode // as the last of -s, -x and --mode says
	nonblock                           bool
	wait                               duration
	conflict                           uint8
	command                            string
	close, verbose, quiet, descendants bool
}

var errDescriptor = errors.New("a descriptor cannot be locked, since a lock is a word in a table's file: for that form use flock(1)")

const conflictFlag = "conflict-exit-code"

func (f *flockFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	f.mode = rwulock.Write
	flags.Func("mode", "the `MODE` of the locks: read, update or write (default write)", func(name string) error {
		if f.mode.UnmarshalText([]byte(name)) != nil || f.mode == 0 {
			return errors.New("unknown lock mode: want read, update or write")
		}
		return nil
	})
	_ = cmd.RegisterFlagCompletionFunc("mode", // the flag exists
		cobra.FixedCompletions([]cobra.Completion{"read", "update", "write"}, cobra.ShellCompDirectiveNoFileComp))
	choose := func(mode rwulock.Mode) func(string) error {
		return func(text string) error {
			on, err := strconv.ParseBool(text)
			if on {
				f.mode = mode
			}
			return err
		}
	}
	flags.BoolFuncP("shared", "s", "the same as --mode read", choose(rwulock.Read))
	flags.BoolFuncP("exclusive", "x", "the same as --mode write", choose(rwulock.Write))
	flags.BoolVarP(&f.nonblock, "nonblock", "n", false, "exit with 1 rather than wait")
	flags.VarP(&f.wait, "wait", "w", "wait for so many `SECONDS`, or forever, and then exit with 1")
	flags.FuncP(conflictFlag, "E", "exit with `CODE` if the locks cannot be had in time", func(text string) error {
		code, err := strconv.ParseUint(text, 10, 8)
		if f.conflict = uint8(code); err != nil {
			return errors.New("no number, or out of range: want 0 to 255")
		}
		return nil
	})
	flags.StringVarP(&f.command, "command", "c", "", "run `TEXT` with $SHELL -c, in place of -- COMMAND")
	flags.BoolVarP(&f.close, "close", "o", false, "give the command no descriptors, so that the holds die with seglock")
	flags.BoolVar(&f.verbose, "verbose", false, "say how long it took to get the locks")
	flags.BoolVarP(&f.quiet, "quiet", "q", false, "print nothing if the locks cannot be had in time")
	flags.BoolVar(&f.descendants, "descendants", false, "hold the locks until all that the command has started have ended too (Linux only)")

	flags.BoolFuncP("e", "e", "", choose(rwulock.Write))
	for _, alias := range []string{"nb", "nonblocking"} {
		flags.BoolVar(&f.nonblock, alias, false, "")
	}
	flags.BoolFuncP("unlock", "u", "", func(string) error { return errDescriptor })
	flags.BoolFuncP("no-fork", "F", "", func(string) error {
		return errors.New("seglock has to stay, to release the locks: for that form use flock(1)")
	})
	for _, name := range []string{"e", "nb", "nonblocking", "unlock", "no-fork"} {
		flags.Lookup(name).Hidden = true
	}
}

// limit returns how long to wait for the locks.
func (f *flockFlags) limit(timeout duration) time.Duration {
	if f.nonblock {
		return 0
	}
	return f.wait.or(timeout.or(lockTimeout))
}

// conflictCode returns the exit code for a wait that has run out.
func (f *flockFlags) conflictCode(cmd *cobra.Command) int {
	switch {
	case cmd.Flags().Changed(conflictFlag):
		return int(f.conflict)
	case f.nonblock || f.wait.set:
		return exitNo
	}
	return exitTimeout
}

// arguments returns the command, from those that follow FILE or from -c.
func (f *flockFlags) arguments(cmd *cobra.Command, args []string) ([]string, error) {
	shell := cmd.Flags().Changed("command")
	switch {
	case shell && len(args) == 1:
		return []string{cmp.Or(os.Getenv("SHELL"), "/bin/sh"), "-c", f.command}, nil
	case shell:
		return nil, errors.New("with -c, want one FILE and no other COMMAND")
	case len(args) == 1 && strings.Trim(args[0], "0123456789") == "":
		return nil, errDescriptor
	case cmd.ArgsLenAtDash() != 1 || len(args) < 2:
		return nil, errors.New("want one FILE, then --, then COMMAND")
	}
	return args[1:], nil
}

// onlyFlockCan adds to an error about a file if that is one which flock(1) could lock.
func onlyFlockCan(path string, err error) error {
	if info, missing := os.Stat(path); err != nil && missing == nil && (!info.Mode().IsRegular() || errors.Is(err, locktable.ErrNotTable)) {
		return fmt.Errorf("%w (a lock is a word in a file of its own; to lock a directory, or a script itself, use flock(1))", err)
	}
	return err
}
