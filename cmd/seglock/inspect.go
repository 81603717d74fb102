package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/doctor"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/locktable"
)

func (a *app) inspect() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "inspect FILE",
		Short: "Say what a file is, how full, who uses it, and whether a lock is stuck",
		Long: `Say what a file is, which processes have it open, and which locks are held or waited
for, each with a verdict and, if it is stuck, the next step.

It changes nothing and needs no write permission. The exit code is 1 if a lock is stuck,
and 65 if a segment is damaged. With --prometheus the metrics say that, or that the file
cannot be inspected at all, and the code is 0.`,
		Example: `  seglock inspect prices.cm3
  seglock inspect --observe 10s prices.cm3 >/dev/null || echo unhealthy
  seglock inspect --json app.locks | jq '.locks[] | select(.stuck)'
  seglock inspect --prometheus prices.cm3 >prices.tmp && mv prices.tmp prices.prom`,
	}
	observe, prometheus := observeFlag(cmd), cmd.Flags().Bool("prometheus", false, "print metrics in Prometheus's text format")
	a.offsetFlag(cmd)
	cmd.Args = cobra.MatchAll(arguments("FILE"), func(*cobra.Command, []string) error {
		if a.json && *prometheus {
			return errors.New("choose either --json or --prometheus")
		}
		return nil
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var r *doctor.Report
		err := mapped.Guard(func() error {
			return a.onFile(func(ctx context.Context, f *doctor.File, _ []string) (err error) {
				r, err = f.Inspect(ctx, *observe)
				return err
			})(cmd, args)
		})
		switch {
		case *prometheus && cmd.Context().Err() == nil:
			if a.stdout.metrics(args[0], r); err != nil {
				a.complain(err)
			}
			return nil
		case err != nil:
			return err
		case a.json:
			err = a.stdout.json(r)
		default:
			a.stdout.report(r)
		}
		if err == nil && r.Damaged {
			return exitError{code: exitBadFile}
		}
		if err == nil && r.Stuck {
			return exitError{code: exitNo}
		}
		return err
	}
	return cmd
}

func (p *printer) report(r *doctor.Report) {
	if r.Map != nil {
		p.mapInfo(r.Path, r.Map)
	} else if r.Table != nil {
		p.tableInfo(r.Path, r.Table)
	} else {
		p.line("%s: a plain word", r.Path)
	}
	if stats, ok := r.Stats[""]; ok {
		p.line("  locks by name; %s", describeStats(stats))
	}
	p.line("Open in: %s", describeUsers(r.Users))
	if a := r.Agents; a != nil && a.RuleKept {
		p.line("Agent: in %s %v. Every user that can be seen keeps records, so a kill needs no --force.", count(len(a.PIDs), "JVM", "JVMs"), a.PIDs)
	} else if a != nil {
		p.line("Agent: in %s %v. THE RULE IS BROKEN: %s keeps no records, so a kill may need --force.", count(len(a.PIDs), "JVM", "JVMs"), a.PIDs, a.Untracked)
	}
	for _, warning := range r.Warnings {
		p.line("Warning: %s", warning)
	}
	p.line("")
	p.findings(r.Locks)
	stuck := 0
	for _, f := range r.Locks {
		if f.Stuck {
			stuck++
		}
	}
	if stuck > 0 {
		p.line("STUCK: %s.", count(stuck, "lock", "locks"))
	}
	full := r.Map != nil && r.Map.Room.Used >= doctor.NearlyFull
	if full {
		p.line("NEARLY FULL: puts fail at about 100%%. Have Java create a larger map, and run `seglock dump --json OLD | seglock load NEW`.")
	}
	if r.Map != nil && r.Map.Room.NeedsGrowth && (r.Agents == nil || !r.Agents.RuleKept) {
		p.line("The file will soon have to grow. Beside a JVM without the agent Go's puts then fail, so stop those and run `seglock grow` first.")
	}
	switch {
	case r.Damaged:
		p.line("DAMAGED: a segment contradicts itself.")
	case stuck > 0, full:
	case len(r.Locks) > 0:
		p.line("OK: nothing is stuck.")
	default:
		p.line("OK: no lock is held or waited for.")
	}
}

func (p *printer) mapInfo(path string, m *doctor.MapInfo) {
	kind, types := "Map", m.KeyClass+" to "+m.ValueClass
	if m.ValueForm == compat.None {
		kind, types = "Set", m.KeyClass
	}
	p.line("%s: Chronicle %s %s, %s", path, kind, m.Version, types)
	p.line("  %s, %s, %s%s%s", count(m.Segments, "segment", "segments"), count(m.Entries, "entry", "entries"),
		count(m.ExtraTiers, "extra tier", "extra tiers"), when(m.Checksums, ", checksums"), when(m.Replicated, ", replicated"))
	if r := m.Room; r != (doctor.Room{}) {
		p.line("  %.0f%% full: %d of %d slots, %s%d of %d chunks, %d of %d extra tiers (%d spare); the fullest is segment %d, at %.0f%% of its tiers",
			100*r.Used, r.SlotsUsed, r.Slots, when(r.Estimated, "about "), r.ChunksUsed, r.Chunks, r.ExtraTiersUsed, r.ExtraTiers, r.ExtraTiersSpare,
			r.Fullest, 100*r.FullestUsed)
	}
	if m.SideTable != "" {
		p.line("  side table %s", m.SideTable)
	}
}

func (p *printer) tableInfo(path string, t *doctor.TableInfo) {
	p.line("%s: lock table", path)
	if t.SideTable != "" {
		p.line("  side table %s, for the locks in %s", t.SideTable, t.DataFile)
	}
	for _, g := range t.Groups {
		p.line("  %s: %s%s%s; %s", g.Name, count(g.Locks, "lock", "locks"),
			when(g.Fair, ", fair"), when(g.Outsiders, ", open to outsiders"), describeStats(g.Stats))
	}
}

func describeStats(s locktable.Stats) string {
	return fmt.Sprintf("%s (%v in all), %d timed out, %s",
		count(s.Contended, "wait", "waits"), s.Waited.Round(time.Millisecond), s.TimedOut, count(s.Recovered, "recovery", "recoveries"))
}

// title quotes the name of a lock by name, which could otherwise pass for any other text.
func title(l doctor.LockID, name string) string {
	if l.IsNamed() {
		return strconv.QuoteToGraphic(name)
	}
	return name
}

func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

func describeUsers(u doctor.Users) string {
	var names []string
	for _, p := range u.Processes {
		names = append(names, fmt.Sprintf("%d (%s%s)", p.PID, p.Name, when(!p.Writable, ", not mapped for writing")))
	}
	text := strings.Join(names, ", ")
	switch {
	case runtime.GOOS != "linux":
		text = "this system does not list the processes"
	case text == "":
		text = "no process that can be seen"
	}
	return text + when(u.FileLocked, "; the file lock is held") +
		when(u.Hidden > 0, "; no permission to look into "+count(u.Hidden, "process", "processes"))
}

// findings prints the next step once for neighbours that are in the same state.
func (p *printer) findings(all []doctor.Finding) {
	for len(all) > 0 {
		first, n := all[0], 0
		for ; n < len(all) && all[n].Verdict == first.Verdict && all[n].Group == first.Group && all[n].IsNamed() == first.IsNamed(); n++ {
			p.line("%s: %s", title(all[n].LockID, all[n].Name), all[n].Verdict)
		}
		if first.Next != "" {
			p.line("  Next%s: %s", when(n > 1, fmt.Sprintf(", for %s and likewise the other %d", first.Name, n-1)), first.Next)
		}
		if n > 1 && strings.Contains(first.Next, "--force") {
			p.line("  With --every-lock in place of the lock and its word, --force takes all that are stuck, at the same risk.")
		}
		all = all[n:]
	}
}
