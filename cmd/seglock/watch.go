package main

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/seglock/seglock/doctor"
)

const (
	clearLine  = "\x1b[K"
	clearBelow = "\x1b[J"
	home       = "\x1b[H"
	// The second screen, without a cursor, and cutting long lines short.
	enterScreen = "\x1b[?1049h\x1b[?25l\x1b[?7l"
	leaveScreen = "\x1b[?7h\x1b[?25h\x1b[?1049l"
)

func (a *app) watch() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch FILE",
		Short: "Show the busiest locks, live",
		Long: `Show the busiest locks until q or Ctrl-C. The figures are the shares of the samples in which
a lock was held or waited for. Up to 500 are taken a second, so rare short holds go unseen.
A JVM does not show while it waits to read or update. NOW is the last sample, for how long
it has been the same, and a tracked holder's process.

It changes nothing and needs no write permission. Away from a terminal, each frame is
printed after the one before.`,
		Example: `  seglock watch prices.cm3
  seglock watch --json --interval 10s --count 6 app.locks`,
		Args: arguments("FILE"),
	}
	interval := durationFlag(cmd, "interval", time.Second, "the time that each frame covers")
	frames := cmd.Flags().Uint("count", 0, "stop after this many frames; 0 goes on")
	top := cmd.Flags().Uint16("top", 20, "show this many locks; 0 shows all")
	cmd.RunE = a.onFile(func(ctx context.Context, f *doctor.File, _ []string) error {
		live := !a.json && *frames == 0 && isTerminal(os.Stdout)
		if live {
			var restore func()
			ctx, restore = untilQuitKey(ctx)
			defer restore()
			fmt.Print(enterScreen, home, "Sampling...")
			defer fmt.Print(leaveScreen)
		}
		shown := uint(0)
		for frame, err := range f.Watch(ctx, *interval) {
			if err == nil {
				err = a.printFrame(frame, int(*top), live)
			}
			if shown++; ctx.Err() == nil && (err != nil || shown == *frames) {
				return err
			}
		}
		a.stdout.out.Reset(os.Stdout) // a key or a signal is the usual way out, and may have cut a frame short
		return nil
	})
	return cmd
}

// untilQuitKey returns a context that q ends, and a function that restores the terminal.
func untilQuitKey(ctx context.Context) (context.Context, func()) {
	keyboard := int(os.Stdin.Fd())
	if inBackground(keyboard) { // where touching the terminal would stop the process
		return ctx, func() {}
	}
	before, err := term.MakeRaw(keyboard)
	if err != nil {
		return ctx, func() {}
	}
	ctx, quit := context.WithCancel(ctx)
	go func() {
		const quitKeys = "qQ\x03\x1c" // a raw terminal makes no signal of Ctrl-C and Ctrl-\
		for keys := bufio.NewReader(os.Stdin); ; {
			if key, err := keys.ReadByte(); err != nil {
				return
			} else if strings.IndexByte(quitKeys, key) >= 0 {
				quit()
				return
			}
		}
	}()
	return ctx, func() {
		quit()
		_ = term.Restore(keyboard, before) // it fails only if the terminal is gone
	}
}

func (a *app) printFrame(frame doctor.Frame, top int, live bool) error {
	heading := fmt.Sprintf("%s  %s  %s in use, %d samples", escape(a.path), frame.Time.Format(time.TimeOnly),
		count(len(frame.Locks), "lock", "locks"), frame.Samples)
	if top > 0 {
		frame.Locks = frame.Locks[:min(top, len(frame.Locks))]
	}
	switch {
	case a.json:
		if err := a.stdout.json(frame); err != nil {
			return err
		}
	case live:
		lines := append([]string{heading + "  (q quits)", ""}, activityTable(frame.Locks)...)
		if width, height, err := term.GetSize(int(os.Stdout.Fd())); err == nil && width > 0 && height > 0 {
			lines = lines[:min(height, len(lines))]
			for i, line := range lines {
				lines[i] = fmt.Sprintf("%.*s", width, line)
			}
		}
		fmt.Fprint(a.stdout.out, home, clearLine, strings.Join(lines, "\r\n"+clearLine), clearBelow)
	default:
		fmt.Fprintf(a.stdout.out, "%s\n%s\n\n", heading, strings.Join(activityTable(frame.Locks), "\n"))
	}
	return a.stdout.Flush()
}

// activityTable returns escaped lines.
func activityTable(locks []doctor.Activity) []string {
	var b strings.Builder
	table := tabwriter.NewWriter(&b, 0, 0, 1, ' ', 0)
	fmt.Fprintln(table, "LOCK\t  HELD\t  READ\tUPDATE\t WRITE\tWAITED\t NOW")
	for _, l := range locks {
		fmt.Fprint(table, escape(title(l.LockID, l.Name)))
		for _, share := range []float64{l.Held, l.Read, l.Update, l.Write, l.Waited} {
			fmt.Fprintf(table, "\t%5.1f%%", 100*share)
		}
		fmt.Fprintf(table, "\t %s\n", describeNow(l))
	}
	_ = table.Flush() // to memory
	return strings.Split(strings.TrimSuffix(b.String(), "\n"), "\n")
}

func describeNow(l doctor.Activity) string {
	var parts []string
	add := func(condition bool, text string) {
		if condition {
			parts = append(parts, text)
		}
	}
	waiters := max(l.State.Waiters(), len(l.Waiters))
	add(!l.State.Valid(), "impossible word")
	add(l.Inconsistent, "inconsistent")
	add(l.State.WriteLocked(), "write")
	add(l.State.UpdateLocked(), "update")
	add(l.State.Readers() > 0, fmt.Sprint(l.State.Readers(), " read"))
	add(waiters > 0, fmt.Sprint(waiters, " waiting"))
	add(parts == nil, "free")
	add(l.Unchanged >= time.Second, fmt.Sprint("for ", l.Unchanged.Truncate(time.Second)))
	if len(l.Holders) > 0 {
		first := l.Holders[0]
		add(true, fmt.Sprint("pid ", first.PID, when(first.Dead, " (dead)"), when(len(l.Holders) > 1, " and more")))
	}
	return strings.Join(parts, ", ")
}
