package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/doctor"
)

func (a *app) grow() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "grow --tiers N FILE",
		Short: "Make room in a map, before JVMs open it",
		Long: `Make room in a map's file for N more extra tiers than are in use, or as many as its
maxBloatFactor allows. Go can then fill those beside JVMs, where it must not lengthen
the file. If the room is there already, nothing changes.

It refuses while a JVM has the file open, and then exits with 74.`,
		Example: `  seglock grow --tiers 64 prices.cm3`,
	}
	var o mapFlags
	o.registerForWriting(cmd)
	tiers := cmd.Flags().Int("tiers", 0, "make room for `N` more extra tiers")
	cmd.Args = cobra.MatchAll(arguments("FILE"), func(*cobra.Command, []string) error {
		if *tiers < 1 {
			return errors.New("--tiers needs a number from 1 up")
		}
		return nil
	})
	cmd.RunE = a.onMapFile(func(ctx context.Context, _ *doctor.File, _ []string) error {
		return a.change(ctx, o, func(ctx context.Context, m *compat.Map) error {
			spare, err := m.Grow(ctx, *tiers)
			switch {
			case err != nil:
				return err
			case a.json:
				return a.stdout.json(map[string]int{"spare_tiers": spare})
			}
			a.stdout.line("%s has room for %s%s.", a.path, count(spare, "more extra tier", "more extra tiers"),
				when(spare < *tiers, ", which is all that its maxBloatFactor allows"))
			return nil
		})
	})
	return cmd
}
