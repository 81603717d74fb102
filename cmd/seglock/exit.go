package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/doctor"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// Those from 64 on follow sysexits.h and the shell, so that they stand out from what
// a command under "run" is likely to return.
const (
	exitNo       = 1
	exitUsage    = 64
	exitBadFile  = 65
	exitNoAccess = 66
	exitFailed   = 74
	exitTimeout  = 75
	exitCannot   = 126
	exitNotFound = 127
	exitSignal   = 128
)

const exitCodes = `Exit codes:
  0      success
  1      a lock is stuck, a lock was not as shown, or the key is absent; run -n or -w gave up
  64     wrong command line
  65     the file is of another kind, damaged or not ready; a lock needs a repair;
         a line of "load" is bad; or the first release still uses a table of format 1
  66     a file is missing, or may not be read or written
  74     any other failure
  75     time ran out
  128+N  ended by signal N; 141 if the reader of the output went away; of SIGINT it dies itself
"run" returns its command's code, or 126 or 127 if that cannot be started or found.`

// An exitError decides the exit code. Without a cause it prints nothing.
type exitError struct {
	code  int
	cause error
}

func (e exitError) Error() string { return fmt.Sprint(e.cause) }

type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func codeOf(err error) int {
	is := func(targets ...error) bool {
		return slices.ContainsFunc(targets, func(target error) bool { return errors.Is(err, target) })
	}
	var decided exitError
	switch {
	case errors.As(err, &decided):
		return decided.code
	case errors.As(err, new(usageError)), is(doctor.ErrSelection):
		return exitUsage
	case is(compat.ErrNotFound):
		return exitNo
	case is(compat.ErrNotMap, compat.ErrNotReady, compat.ErrDamaged, errors.ErrUnsupported, locktable.ErrNotTable, locktable.ErrVersion,
		locktable.ErrOldUsers, locktable.ErrDamaged, locktable.ErrMismatch, locktable.ErrInconsistent, rwulock.ErrInvalidState,
		mapped.ErrFault, offheap.ErrShortFile):
		return exitBadFile
	case is(fs.ErrNotExist, fs.ErrPermission, syscall.EROFS):
		return exitNoAccess
	case is(context.DeadlineExceeded, timeout.ErrExpired, compat.ErrHeldTooLong):
		return exitTimeout
	}
	return exitFailed
}

func (a *app) exit(ctx context.Context, cmd *cobra.Command, err error) int {
	var signal interruption
	var decided exitError
	switch {
	case err == nil:
		return 0
	case errors.As(err, &decided) && decided.cause == nil:
		return decided.code
	case errors.As(context.Cause(ctx), &signal) && (errors.Is(err, context.Canceled) || errors.Is(err, signal)):
		return exitSignal + int(signal)
	case errors.Is(err, syscall.EPIPE):
		return exitSignal + int(syscall.SIGPIPE)
	}
	a.complain(fmt.Errorf("%w%s", err, hint(cmd, err)))
	return codeOf(err)
}

func hint(cmd *cobra.Command, err error) string {
	switch {
	case errors.As(err, new(usageError)):
		return fmt.Sprintf(" (see `%s --help`)", cmd.CommandPath())
	case errors.Is(err, locktable.ErrOldUsers):
		return " (stop the processes that `seglock inspect` lists, or use the earlier release's seglock until then)"
	case errors.Is(err, compat.ErrSideTable) && cmd.Flags().Lookup("untracked") != nil:
		return " (--untracked does without it)"
	case errors.Is(err, fs.ErrPermission) && cmd.Name() == "run" && codeOf(err) == exitNoAccess:
		return " (taking a lock writes to the file, so each of its users needs write permission)"
	case errors.As(err, new(*timeout.Error)), errors.Is(err, locktable.ErrInconsistent), errors.Is(err, rwulock.ErrInvalidState):
		return " (`seglock inspect` says more)"
	}
	return ""
}

func (a *app) warn(ctx context.Context, text string) {
	stderr := newPrinter(ctx, os.Stderr)
	if a.json {
		_ = stderr.json(map[string]string{"warning": text})
	} else {
		stderr.line("seglock: %s", text)
	}
	_ = stderr.Flush() // the work goes on without it
}

func (a *app) complain(err error) {
	text := strings.Join(strings.FieldsFunc(err.Error(), func(r rune) bool { return r == '\n' || r == '\t' }), " ")
	stderr := newPrinter(context.Background(), os.Stderr)
	if a.json {
		_ = stderr.json(struct {
			Error string `json:"error"`
			Code  int    `json:"code"`
		}{text, codeOf(err)})
	} else {
		stderr.line("seglock: %s", strings.ReplaceAll(text, context.DeadlineExceeded.Error(), "time ran out"))
	}
	_ = stderr.Flush() // there is nowhere left to complain
}
