//go:build seglock_sim

package locktable

import (
	"flag"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/sim"
)

var deeper = flag.Int("deeper", 0, "preemptions to add to every scenario's bound")

var simGroups = map[string]Group{"barging": {}, "fair": {Order: Fair}, "open": {Outsiders: true}}

var scenarios = []struct {
	groups, actors string
	bound          sim.Bound
}{
	{"barging fair open", "write write", sim.Bound{Preemptions: 3, Crashes: 1}},
	{"barging fair open", "read write", sim.Bound{Preemptions: 3, Crashes: 1}},
	{"barging fair open", "read upgrade", sim.Bound{Preemptions: 3, Crashes: 1}},
	{"barging fair", "downgrade read", sim.Bound{Preemptions: 3, Crashes: 1}},
	{"barging", "write watch", sim.Bound{Preemptions: 3, Crashes: 1}},
	{"barging", "write or-wait", sim.Bound{Preemptions: 3, Crashes: 1}},

	{"barging fair", "write write write", sim.Bound{Preemptions: 2}},
	{"barging fair", "read upgrade write", sim.Bound{Preemptions: 2}},
	{"barging fair", "read cancel read", sim.Bound{Preemptions: 2}},
	{"barging", "downgrade read or-wait", sim.Bound{Preemptions: 2}},
	{"barging fair", "downgrade write watch", sim.Bound{Preemptions: 2}},
	{"barging fair", "read upgrade write", sim.Bound{Preemptions: 1, Crashes: 1}},
	{"barging fair", "write write read", sim.Bound{Preemptions: 1, Crashes: 1}},

	// One has died already, so a crash here is a second death, often of a recoverer.
	{"barging", "dead-read recover reread", sim.Bound{Preemptions: 3, Crashes: 1}},
	{"barging", "dead-read recover leave visit", sim.Bound{Preemptions: 2}},
	{"barging", "dead-write recover try", sim.Bound{Preemptions: 2, Crashes: 1}},
	{"barging fair", "dead-write repair write", sim.Bound{Preemptions: 1, Crashes: 1}},
	{"barging", "dead-update recover read", sim.Bound{Preemptions: 2, Crashes: 1}},
	{"open", "dead-read recover recover java-read", sim.Bound{Preemptions: 1, Crashes: 1}},

	{"open", "java-read write", sim.Bound{Preemptions: 3, Crashes: 1}},
	{"open", "java-write upgrade", sim.Bound{Preemptions: 3, Crashes: 1}},
	{"open", "java-write read write", sim.Bound{Preemptions: 1, Crashes: 1}},
	{"open", "java-read read write", sim.Bound{Preemptions: 1, Crashes: 1}},
	{"open", "java-bare java-read java-write", sim.Bound{Preemptions: 100}},
	{"open", "java-bare java-bare read", sim.Bound{Preemptions: 2, Crashes: 1}},
}

func TestInterleavings(t *testing.T) {
	t.Parallel() // with the mutants, which run in processes of their own
	var total tally
	var runs, states int
	for _, sc := range scenarios {
		for group := range strings.FieldsSeq(sc.groups) {
			t.Run(group+":"+sc.actors, func(t *testing.T) {
				bound, before := sc.bound, total
				bound.Preemptions += *deeper
				r := sim.Explore(bound, func(w *sim.World) {
					s := newStage(w, simGroups[group], &total)
					for script := range strings.FieldsSeq(sc.actors) {
						s.add(script)
					}
				})
				require.NoError(t, r.Err)
				require.True(t, bound.Crashes == 0 || total.deaths > before.deaths, "nobody died")
				t.Logf("%+v: %d runs, %d states", bound, r.Runs, r.States)
				runs, states = runs+r.Runs, states+r.States
			})
		}
	}
	t.Logf("%d runs, %d states, %+v", runs, states, total)
	if !strings.Contains(flag.Lookup("test.run").Value.String(), "/") {
		require.Positive(t, min(total.sleeps, total.marks, total.suspects), "a rare path never ran: %+v", total)
	}
}
