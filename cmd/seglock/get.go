package main

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/doctor"
)

func (a *app) get() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get FILE KEY",
		Short: "Print the value of one key of a map",
		Long: `Print the value of one key, read under its segment's read lock.

Integer, Long, Double, String and CharSequence are written as themselves, and --decode
adds more types. All others are the stored bytes in hex, which JSON marks with "key_hex"
and "value_hex". The exit code is 1 if the key is absent.`,
		Example: `  seglock get prices.cm3 EURUSD
  seglock get --json counters.cm3 -42
  seglock get --decode flags.cm3 123e4567-e89b-12d3-a456-426614174000
  seglock get --hex counters.cm3 2a00000000000000
  seglock get --raw images.cm3 logo >logo.png`,
		Args: arguments("FILE", "KEY"),
	}
	var written codecFlags
	written.register(cmd, "the key and value are in hex, whatever their types")
	var o mapFlags
	o.register(cmd)
	raw := cmd.Flags().Bool("raw", false, "write the value and nothing else: a string in UTF-8, and any other as it is stored")
	cmd.RunE = a.onMapFile(func(ctx context.Context, f *doctor.File, args []string) error {
		if *raw && a.json {
			return usagef("choose either --json or --raw")
		}
		c := written.codec(f)
		key, err := c.key.parse(args[0])
		if err != nil {
			return err
		}
		return a.readMap(ctx, o, func(m *compat.Map, locked bool) error {
			ctx, cancel := a.waiting(ctx)
			defer cancel()
			value, err := lookUp(ctx, m, key, locked)
			switch {
			case err != nil:
				return fmt.Errorf("get %q: %w", args[0], c.key.explain(key, err))
			case a.json:
				return a.stdout.jsonEntry(c, compat.Entry{Key: key, Value: value})
			case *raw:
				_, err := a.stdout.out.Write(c.value.toRaw(value))
				return err
			}
			return a.stdout.value(c.value.show(value))
		})
	})
	return cmd
}

func lookUp(ctx context.Context, m *compat.Map, key []byte, locked bool) ([]byte, error) {
	if locked {
		return m.Get(ctx, key, nil)
	}
	entries, err := peekSegment(ctx, m.SegmentFor(key))
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(entries, func(e compat.Entry) bool { return bytes.Equal(e.Key, key) }); i >= 0 {
		return entries[i].Value, nil
	}
	return nil, compat.ErrNotFound
}

func takesKey(verb string) bool { return verb == "get" || verb == "put" || verb == "remove" }

// protectNegativeKey keeps the numbers of "get FILE -42" or "put FILE -1 -2" from being
// read as flags, by moving all that is no flag behind a "--".
func protectNegativeKey(args []string) []string {
	verb := slices.IndexFunc(args, takesKey)
	if verb < 0 || slices.Contains(args, "--") || slices.ContainsFunc(args[:verb], func(arg string) bool { return arg == "run" || strings.HasPrefix(arg, "__") }) {
		return args
	}
	flags, rest, negative := slices.Clone(args[:verb+1]), []string{"--"}, false
	for i := verb + 1; i < len(args); i++ {
		_, err := strconv.ParseFloat(args[i], 64)
		dashed := strings.HasPrefix(args[i], "-")
		if args[i-1] == "--timeout" || args[i-1] == "--restore" || dashed && err != nil {
			flags = append(flags, args[i])
		} else {
			rest, negative = append(rest, args[i]), negative || dashed
		}
	}
	if !negative {
		return args
	}
	return append(flags, rest...)
}
