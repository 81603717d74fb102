package main

import (
	"errors"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/rwulock"
)

// flockFlags are the options that "run" shares with flock(1), and --mode.
type flockFlags struct {
	mode     rwulock.Mode // as the last of -s, -x and --mode says
	nonblock bool
	wait     duration
	conflict uint8
}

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
	flags.Uint8VarP(&f.conflict, conflictFlag, "E", 0, "exit with `CODE` if the locks cannot be had in time")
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
