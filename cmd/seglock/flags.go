package main

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/doctor"
)

// A duration is a flag that also takes a plain number of seconds, as flock(1) does.
type duration struct {
	value    time.Duration
	set      bool
	positive bool // zero is refused
}

// forever is a time that nobody waits out, and that can still be added to.
const forever = 100 * 365 * 24 * time.Hour

func (d *duration) Set(text string) (err error) {
	if seconds, notNumber := strconv.ParseFloat(text, 64); notNumber == nil {
		text = fmt.Sprintf("%.9fs", min(seconds, forever.Seconds()))
	} else if text == "forever" {
		text = forever.String()
	}
	switch d.value, err = time.ParseDuration(text); {
	case err != nil:
		return errors.New("want a time such as 500ms, 10s, 2m or forever")
	case d.value < 0:
		return errors.New("it must not be negative")
	case d.value == 0 && d.positive:
		return errors.New("it must be more than zero")
	}
	d.set = true
	return nil
}

func (d *duration) String() string {
	if d.value == 0 {
		return ""
	}
	return d.value.String()
}

func (*duration) Type() string { return "duration" }

func (d *duration) or(fallback time.Duration) time.Duration {
	if d.set {
		return d.value
	}
	return fallback
}

func durationFlag(cmd *cobra.Command, name string, value time.Duration, usage string) *time.Duration {
	d := &duration{value: value, positive: true}
	cmd.Flags().Var(d, name, usage)
	return &d.value
}

func observeFlag(cmd *cobra.Command) *time.Duration {
	return durationFlag(cmd, "observe", doctor.DefaultObservation, "how long a hold or wait must last to count as stuck")
}

// arguments accepts exactly the named ones.
func arguments(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) < len(names) {
			return fmt.Errorf("missing %s", strings.Join(names[len(args):], " and "))
		}
		if len(args) > len(names) {
			return fmt.Errorf("unexpected argument %q", args[len(names)])
		}
		return nil
	}
}

// A selector is the flags that choose locks.
type selector struct {
	name    string
	indexes []int
	keys    []string
	byName  bool
	codecFlags
}

func (s *selector) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.IntSliceVar(&s.indexes, "index", nil, "segment `N`, or lock N of a table's group; may be repeated")
	flags.StringArrayVar(&s.keys, "key", nil, "the lock that guards key `K`; may be repeated")
	flags.StringVar(&s.name, "name", "", "any `NAME` in a table; a group's lock, as 'accounts[7]'; or a group, all of it or what --index or --key choose")
	flags.BoolVar(&s.byName, "by-name", false, "--name is a lock by name, even if it looks like a group or one of its locks")
	s.codecFlags.register(cmd, "keys are given in hex, and with --by-name so is the name")
	_ = cmd.RegisterFlagCompletionFunc("name", completeGroups) // the flag exists
}

func (s *selector) empty() bool { return s.name == "" && !s.narrowed() }

// narrowed reports whether the flags choose a part of a group.
func (s *selector) narrowed() bool { return len(s.indexes)+len(s.keys) > 0 }

func (a *app) locks(f *doctor.File, s selector) ([]doctor.LockID, error) {
	selection := doctor.Selection{Name: s.name, Indexes: s.indexes, ByName: s.byName}
	if s.byName && s.hex {
		name, err := hex.DecodeString(s.name)
		if err != nil {
			return nil, usagef("name %q is not in hex, two digits a byte", s.name)
		}
		selection.Name = string(name)
	}
	keys := column{format: hexFormat, role: "key"}
	_, isMap := f.Header()
	if isMap && len(s.keys) > 0 {
		keys = s.codec(f).key
	}
	for _, text := range s.keys {
		key := []byte(text)
		if isMap || s.hex {
			var err error
			if key, err = keys.parse(text); err != nil {
				return nil, err
			}
		}
		selection.Keys = append(selection.Keys, key)
	}
	return f.Select(selection)
}

func completeGroups(cmd *cobra.Command, args []string, _ string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
	if len(args) == 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	now, cancel := context.WithTimeout(cmd.Context(), 0)
	defer cancel()
	if f, err := doctor.Open(now, args[0]); err == nil {
		defer f.Close()
		locks, _ := f.Select(doctor.Selection{})
		for _, l := range locks {
			if l.Index == 0 && escape(l.Group) == l.Group {
				names = append(names, l.Group)
			}
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

func (a *app) offsetFlag(cmd *cobra.Command) {
	cmd.Flags().Func("offset", "the lock is the plain word at byte `N` of a file of any kind", func(text string) error {
		base := 10
		if digits, hex := strings.CutPrefix(text, "0x"); hex {
			text, base = digits, 16
		}
		n, err := strconv.ParseInt(text, base, 64)
		if a.offset = &n; err != nil || n < 0 || n%8 != 0 {
			return errors.New("want a multiple of 8")
		}
		return nil
	})
}
