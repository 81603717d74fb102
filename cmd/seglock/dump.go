package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/doctor"
)

func (a *app) dump() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "dump FILE",
		Short: "Print all entries of a map",
		Long: `Print all entries, one a line: the key, a tab and the value, written as by "get".

One segment at a time is copied to memory under its update lock, and printed once
that is released, so a slow reader holds nobody up. A segment that is stuck or damaged
is named and skipped, and the exit code says so. For one instant, dump a snapshot.
A file that cannot be written is read without locks, and a warning says so.`,
		Example: `  seglock dump prices.cm3 | sort
  seglock dump --json prices.cm3 | jq -r 'select(.value > 100) | .key'
  seglock dump --json old.cm3 | seglock load new.cm3`,
		Args: arguments("FILE"),
	}
	var written codecFlags
	written.register(cmd, "print keys and values in hex, whatever their types")
	var o mapFlags
	o.register(cmd)
	cmd.RunE = a.onMapFile(func(ctx context.Context, f *doctor.File, _ []string) error {
		c := written.codec(f)
		return a.readMap(ctx, o, func(m *compat.Map, locked bool) error { return a.dumpMap(ctx, m, c, locked) })
	})
	return cmd
}

func (a *app) dumpMap(ctx context.Context, m *compat.Map, c codec, locked bool) error {
	printEntry := func(c codec, e compat.Entry) error { return a.stdout.entry(c.key.show(e.Key), c.value.show(e.Value)) }
	if a.json {
		printEntry = a.stdout.jsonEntry
	}
	skipped, code := 0, 0
	for index := range m.Header().Segments {
		entries, err := a.copySegment(ctx, m, index, locked)
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case errors.Is(err, errors.ErrUnsupported):
			return err
		case err != nil:
			a.complain(err)
			skipped, code = skipped+1, codeOf(err)
		}
		for _, e := range entries {
			if err := printEntry(c, e); err != nil {
				return err
			}
		}
	}
	if skipped > 0 {
		return exitError{code, fmt.Errorf("the dump is incomplete: %s could not be read in full", count(skipped, "segment", "segments"))}
	}
	return nil
}

// copySegment returns with no lock held.
func (a *app) copySegment(ctx context.Context, m *compat.Map, index int, locked bool) ([]compat.Entry, error) {
	segment, err := m.Segment(index)
	if err != nil {
		return nil, err
	}
	ctx, cancel := a.waiting(ctx)
	defer cancel()
	if !locked {
		return peekSegment(ctx, segment)
	}
	return collect(segment.All(ctx))
}

func collect(all iter.Seq2[compat.Entry, error]) (entries []compat.Entry, err error) {
	for e, err := range all {
		if err != nil {
			return entries, err
		}
		entries = append(entries, compat.Entry{Key: bytes.Clone(e.Key), Value: bytes.Clone(e.Value)})
	}
	return entries, nil
}
