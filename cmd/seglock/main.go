// Seglock inspects, watches, locks, reads, writes, copies and repairs Chronicle Map files
// and lock tables. Run "seglock help", or see docs/command.md.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/doctor"
	"github.com/seglock/seglock/internal/mapped"
)

func main() { os.Exit(execute(os.Args[1:])) }

// An app is what the subcommands share.
type app struct {
	json    bool
	timeout duration
	// accepted is set once the command line has been parsed. Any error before is one of usage.
	accepted      bool
	path          string // FILE, from then on
	stdout        *printer
	file          *doctor.File
	offset        *int64 // of a plain word in FILE, if that is meant
	misplacedHelp error
}

func execute(args []string) int {
	ctx, stop := interruptible()
	defer stop()
	a := &app{stdout: newPrinter(ctx, os.Stdout)}
	root := a.root()
	root.SetArgs(protectNegativeKey(args))
	cmd := root
	err := mapped.Guard(func() (err error) { cmd, err = root.ExecuteContextC(ctx); return err })
	if errors.Is(err, mapped.ErrFault) && cmd == root {
		err = fmt.Errorf("%s: %w", a.path, err)
	}
	if err = cmp.Or(err, a.misplacedHelp); err != nil && !a.accepted {
		err = usageError{err}
	}
	if flushed := a.stdout.Flush(); err == nil {
		err = flushed
	}
	code := a.exit(ctx, cmd, err)
	if code == exitSignal+int(syscall.SIGINT) {
		dieIfInterrupted(ctx)
	}
	return code
}

func (a *app) root() *cobra.Command {
	root := &cobra.Command{
		Use:   "seglock",
		Short: "Look after the locks of a Chronicle Map or a lock table",
		Long: "Look after the locks of a Chronicle Map or a lock table, while other processes use it.\n" +
			"A time is written as 500ms, 10s or 2m, or as a number of seconds.\n\n" + exitCodes,
		Example: `  seglock inspect prices.cm3
  seglock repair prices.cm3
  seglock run -n job.lock -- ./backup.sh`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.PersistentFlags().BoolVar(&a.json, "json", false, "print JSON, one object a line, errors too")
	root.PersistentFlags().Var(&a.timeout, "timeout",
		fmt.Sprintf("how long to wait for a map to be ready (default %v) and for locks (default %v); 0 tries once, and forever has no limit", readyTimeout, lockTimeout))
	root.AddCommand(a.inspect(), a.watch(), a.run(), a.get(), a.dump(), a.load(), a.put(), a.remove(), a.grow(), a.snapshot(), a.verify(), a.recover(), a.repair())
	help := root.HelpFunc()
	root.SetHelpFunc(func(cmd *cobra.Command, args []string) {
		if takesKey(cmd.Name()) && cmd.Flags().NArg() > 0 { // where a script would take it for success
			a.misplacedHelp = errors.New("-h or --help stands among the arguments: put -- before a key or value that begins with a dash")
		} else {
			help(cmd, args)
		}
	})
	return root
}

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

const (
	readyTimeout = 2 * time.Second
	// Half of a JVM's patience, because a waiting writer keeps its readers out.
	lockTimeout = 30 * time.Second
)

// onFile is the body of a subcommand whose first argument is the file.
func (a *app) onFile(fn func(ctx context.Context, f *doctor.File, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		f, err := a.open(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		a.file = f
		defer f.Close() // it is read-only
		return fn(cmd.Context(), f, args[1:])
	}
}

func (a *app) open(ctx context.Context, path string) (*doctor.File, error) {
	a.accepted, a.path = true, path
	if a.offset != nil {
		return doctor.OpenWord(path, *a.offset)
	}
	ready, cancel := context.WithTimeout(ctx, a.timeout.or(readyTimeout))
	defer cancel()
	return doctor.Open(ready, path)
}

// waiting limits one wait for locks.
func (a *app) waiting(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, a.timeout.or(lockTimeout))
}

// opening limits work that may meet another process's opening or recovery of a
// table. That is no reason to fail, even under a timeout of zero.
func (a *app) opening(ctx context.Context, more time.Duration) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, max(a.timeout.or(lockTimeout), readyTimeout)+more)
}
