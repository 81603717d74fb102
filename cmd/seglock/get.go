package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/doctor"
)

func (a *app) get() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get FILE KEY",
		Short: "Print the value of one key of a map",
		Long: `Print the value of one key, read under its segment's read lock.

Integer, Long, Double, String and CharSequence are written as themselves, and all
other types as the stored bytes in hex. The exit code is 1 if the key is absent.`,
		Example: `  seglock get prices.cm3 EURUSD
  seglock get --json counters.cm3 -42
  seglock get --hex counters.cm3 2a00000000000000`,
		Args: arguments("FILE", "KEY"),
	}
	untracked, inHex := untrackedFlag(cmd), cmd.Flags().Bool("hex", false, "the key and value are in hex, whatever their types")
	cmd.RunE = a.onFile(func(ctx context.Context, f *doctor.File, args []string) error {
		c := newCodec(f, *inHex)
		key, err := c.parseKey(args[0])
		if _, isMap := f.Header(); isMap && err != nil { // of a table, onMap has more to say
			return err
		}
		return a.onMap(ctx, f, *untracked, func(m *compat.Map) error {
			ctx, cancel := a.waiting(ctx)
			defer cancel()
			value, err := m.Get(ctx, key, nil)
			switch {
			case err != nil:
				return fmt.Errorf("get %q: %w", args[0], err)
			case a.json:
				return a.stdout.jsonEntry(decode(c.key, key), decode(c.value, value))
			}
			return a.stdout.fields(decode(c.value, value).plain())
		})
	})
	return cmd
}

// protectNegativeKey keeps the key of "get FILE -42" from being read as flags.
func protectNegativeKey(args []string) []string {
	get := slices.Index(args, "get")
	if get < 0 || slices.Contains(args, "--") {
		return args
	}
	for i := get + 2; i < len(args); i++ {
		if _, err := strconv.ParseFloat(args[i], 64); err == nil && args[i][0] == '-' && args[i-1] != "--timeout" {
			return slices.Concat(args[:i], args[i+1:], []string{"--", args[i]})
		}
	}
	return args
}
