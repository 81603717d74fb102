package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/doctor"
)

func (a *app) load() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "load FILE [INPUT]",
		Short: "Put the entries of a dump into a map",
		Long: `Put the lines of "dump --json" into a map, from INPUT or else from standard input. Java must
have created the map, with the same types. Others may use it meanwhile.

It stops at the first line that it cannot store, and names it. All before it are stored, and
the count says how many. The exit code is then 65 for a bad line, and 74 for a full map.`,
		Example: `  seglock dump --json old.cm3 | seglock load new.cm3
  seglock load --if-absent prices.cm3 defaults.jsonl`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 2 {
				return nil
			}
			return arguments("FILE")(cmd, args)
		},
	}
	var o mapFlags
	o.registerForWriting(cmd)
	ifAbsent := cmd.Flags().Bool("if-absent", false, "leave the values that keys already have")
	cmd.RunE = a.onMapFile(func(ctx context.Context, f *doctor.File, args []string) (err error) {
		in := os.Stdin
		if len(args) > 0 && args[0] != "-" {
			if in, err = os.Open(args[0]); err != nil {
				return err
			}
			defer in.Close()
		}
		l := loader{app: a, codec: codecFlags{decode: true}.codec(f), ifAbsent: *ifAbsent}
		return a.onMap(ctx, o, func(m *compat.Map) error {
			err := l.load(ctx, m, in)
			return errors.Join(err, l.report(ctx))
		})
	})
	return cmd
}

type loader struct {
	*app
	codec
	ifAbsent bool
	loaded
}

type loaded struct {
	Stored  int64 `json:"stored"`
	Present int64 `json:"present"` // keys that had a value, which --if-absent has left
}

func (l *loader) load(ctx context.Context, m *compat.Map, in io.Reader) error {
	// A limit and a line of progress for each entry would take longer than its put.
	const tick = 100 * time.Millisecond
	waiting, cancel := l.waiting(ctx)
	ticked, shows, checked := time.Now(), isTerminal(os.Stderr) && !l.json, map[[2]bool]bool{}
	defer func() {
		if cancel(); shows {
			fmt.Fprint(os.Stderr, "\r\x1b[K")
		}
	}()
	for line := range l.parseAhead(ctx, in) {
		if time.Since(ticked) > tick {
			cancel()
			waiting, cancel = l.waiting(ctx) //nolint:fatcontext // each is from ctx
			if ticked = time.Now(); shows {
				fmt.Fprintf(os.Stderr, "\r%s so far", count(l.Stored, "entry", "entries"))
			}
		}
		if err := cmp.Or(ctx.Err(), line.unread); err != nil { // a put takes a free lock even after a signal
			return fmt.Errorf("line %d: %w", line.number, err)
		}
		e, err := line.Entry, line.bad
		if enums := [2]bool{l.key.isEnum(e.Key), l.value.isEnum(e.Value)}; err == nil && enums != [2]bool{} && !checked[enums] {
			checked[enums], err = true, l.checkEnums(m, e.Key, e.Value)
		}
		bad := err != nil
		if !bad {
			err = l.store(waiting, m, e)
		}
		if bad || errors.Is(err, compat.ErrLength) {
			return exitError{exitBadFile, fmt.Errorf("line %d: %v", line.number, err)} //nolint:errorlint // it is no error of usage here
		} else if err != nil {
			return fmt.Errorf("line %d: %w", line.number, err)
		}
	}
	return nil
}

func (l *loader) store(ctx context.Context, m *compat.Map, e compat.Entry) (err error) {
	stored := true
	if l.ifAbsent {
		stored, err = m.PutIfAbsent(ctx, e.Key, e.Value)
	} else {
		err = m.Put(ctx, e.Key, e.Value)
	}
	if err == nil && stored {
		l.Stored++
	} else if err == nil {
		l.Present++
	}
	return err
}

// report also follows a signal.
func (l *loader) report(ctx context.Context) error {
	out := newPrinter(context.WithoutCancel(ctx), os.Stdout)
	if l.json {
		return errors.Join(out.json(l.loaded), out.Flush())
	}
	out.line("Stored %s.%s", count(l.Stored, "entry", "entries"), when(l.ifAbsent, fmt.Sprintf(" Left out %d whose key has a value.", l.Present)))
	return out.Flush()
}
