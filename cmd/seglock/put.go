package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/doctor"
)

func (a *app) put() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "put FILE KEY VALUE",
		Short: "Give one key of a map a value",
		Long: `Give a key a value, as Java's put does. Both are written as for "get", and a set takes
no VALUE. With --if-absent the exit code is 1 if the key had a value, which then stays.

--restore puts back the entries that "repair" removed and saved, unless their keys have
values by now. They may be half written, so look at them first.`,
		Example: `  seglock put prices.cm3 EURUSD 1.08
  seglock put --if-absent counters.cm3 -42 0
  seglock put --raw images.cm3 logo <logo.png
  seglock put --restore prices.cm3.removed-20260101T120000Z-1.jsonl prices.cm3`,
	}
	var o mapFlags
	o.registerForWriting(cmd)
	flags := cmd.Flags()
	var written codecFlags
	written.register(cmd, "the key and value are in hex, whatever their types")
	ifAbsent := flags.Bool("if-absent", false, "leave a value that the key already has")
	raw := flags.Bool("raw", false, "read the value from standard input, as \"get --raw\" writes it, and take no VALUE")
	saved := flags.String("restore", "", "put back the entries in `SAVED`, and take no KEY or VALUE")
	cmd.MarkFlagsMutuallyExclusive("raw", "restore")
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		switch {
		case flags.Changed("restore"):
			return arguments("FILE")(cmd, args)
		case *raw:
			return arguments("FILE", "KEY")(cmd, args)
		case len(args) == 2: // only the file can say whether that will do
			return nil
		}
		return arguments("FILE", "KEY", "VALUE")(cmd, args)
	}
	cmd.RunE = a.onMapFile(func(ctx context.Context, f *doctor.File, args []string) error {
		if len(args) == 0 {
			return a.change(ctx, o, func(ctx context.Context, m *compat.Map) error { return a.restore(ctx, m, *saved) })
		}
		c := written.codec(f)
		var key, value []byte
		var err error
		if *raw {
			key, value, err = c.readEntry(ctx, args[0])
		} else {
			key, value, err = c.parseEntry(f, args)
		}
		if err != nil {
			return err
		}
		return a.change(ctx, o, func(ctx context.Context, m *compat.Map) (err error) {
			if err := c.checkEnums(m, key, value); err != nil {
				return err
			}
			stored := true
			if *ifAbsent {
				stored, err = m.PutIfAbsent(ctx, key, value)
			} else {
				err = m.Put(ctx, key, value)
			}
			if err == nil && !stored {
				return exitError{exitNo, fmt.Errorf("put %q: the key has a value", args[0])}
			}
			return keyError("put", args[0], err)
		})
	})
	return cmd
}

func (a *app) remove() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "remove FILE KEY",
		Short:   "Remove one key of a map",
		Long:    `Remove a key, which is written as for "get". The exit code is 1 if it is absent.`,
		Example: `  seglock remove prices.cm3 EURUSD`,
		Args:    arguments("FILE", "KEY"),
	}
	var written codecFlags
	written.register(cmd, "the key is in hex, whatever its type")
	var o mapFlags
	o.register(cmd)
	cmd.RunE = a.onMapFile(func(ctx context.Context, f *doctor.File, args []string) error {
		c := written.codec(f)
		key, err := c.key.parse(args[0])
		if err != nil {
			return err
		}
		return a.change(ctx, o, func(ctx context.Context, m *compat.Map) error {
			return keyError("remove", args[0], c.key.explain(key, m.Remove(ctx, key)))
		})
	})
	return cmd
}

// parseEntry takes a key and, unless the map is a set, a value.
func (c codec) parseEntry(f *doctor.File, args []string) (key, value []byte, err error) {
	h, _ := f.Header()
	switch isSet := h.Value.Form == compat.None; {
	case isSet && len(args) > 1:
		return nil, nil, usagef("a set takes no VALUE")
	case !isSet && len(args) < 2:
		return nil, nil, usagef("missing VALUE, or --raw to read it from standard input")
	}
	if key, err = c.key.parseToStore(args[0]); err != nil || len(args) < 2 {
		return key, nil, err
	}
	value, err = c.value.parseToStore(args[1])
	return key, value, err
}

func (c codec) readEntry(ctx context.Context, keyText string) (key, value []byte, err error) {
	if key, err = c.key.parseToStore(keyText); err == nil {
		value, err = io.ReadAll(interruptibly(ctx, os.Stdin))
	}
	if err == nil {
		value, err = c.value.fromRaw(value)
	}
	return key, value, err
}

func (a *app) change(ctx context.Context, o mapFlags, fn func(context.Context, *compat.Map) error) error {
	return a.onMap(ctx, o, func(m *compat.Map) error {
		ctx, cancel := a.waiting(ctx)
		defer cancel()
		return fn(ctx, m)
	})
}

func keyError(verb, key string, err error) error {
	if err == nil {
		return nil
	}
	if err = fmt.Errorf("%s %q: %w", verb, key, err); errors.Is(err, compat.ErrLength) {
		return usageError{err}
	}
	return err
}

func (a *app) restore(ctx context.Context, m *compat.Map, path string) error {
	stats, err := m.Restore(ctx, path)
	switch {
	case err != nil && stats.Restored == 0:
		return err
	case a.json:
		err = errors.Join(err, a.stdout.json(stats))
	default:
		a.stdout.line("Put back %s. Left out %d whose key has a value, %d whose key had another entry, and %d that cannot be read.",
			count(stats.Restored, "entry", "entries"), stats.Present, stats.Copies, stats.Unreadable)
	}
	if err == nil && stats.Unreadable > 0 {
		return exitError{code: exitNo}
	}
	return err
}
