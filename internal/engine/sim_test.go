//go:build seglock_sim

package engine

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/sim"
)

var (
	deeper  = flag.Int("deeper", 0, "preemptions to add to every exhaustive search")
	samples = flag.Int("samples", 1, "how many times as many random runs to make")
	seed    = flag.Uint64("seed", 1, "of the random runs")
	only    = flag.String("scenario", "", "the one that TestOneScenario explores, as table/cast")
)

// A scenario runs on each of some simTables.
//
// Its cast has spaces between processes, "+" between the goroutines of one, and commas
// between the scripts that a goroutine plays in turn. A script may name its datum, as in
// "write:a". What precedes a semicolon is played before the run, and "dead" after it says
// that the process has died since. A process has the table open from the start, unless
// its first script opens it. Only one with a "~" can be stopped.
type scenario struct {
	tables, cast string
	// Every run is tried that has no fault and so many preemptions, and every one that has
	// the faults and so many. Either may be none.
	calm, faulty int
	kills, stops int
	random       int    // runs with the faults and any number of preemptions
	reaches      string // rare paths that some run must take
}

const none = -1

var scenarios = []scenario{
	// One lock.
	{"barging fair open", "write write", 2, 0, 1, 0, 2000, "sleep futex"},
	{"barging fair open", "read write", 2, 0, 1, 0, 2000, "sleep"},
	{"barging fair open", "read upgrade", 1, 0, 1, 0, 2000, "sleep"},
	{"barging fair", "downgrade read", 1, 0, 1, 0, 2000, "sleep mark"},
	{"barging", "long-write write", 1, 1, 1, 0, 2000, "insist"},
	{"barging", "write,pause,write,long-write pause,write,write", 1, none, 0, 0, 5000, "futex"},
	{"barging", "keep-write;pause,unlock keep-write:a;pause,unlock write+write:a", none, none, 0, 0, 5000, "futex"},
	{"barging", "write watch+watch", 1, 0, 1, 0, 2000, "sleep"},
	{"barging", "write or-wait", 2, 1, 1, 0, 2000, "sleep"},
	{"barging fair", "write write write", 0, none, 1, 0, 5000, "sleep"},
	{"barging fair", "write+write write+read", 0, none, 1, 0, 5000, "more-blocks"},
	{"barging fair", "read upgrade write", 0, none, 1, 0, 5000, "sleep"},
	{"barging fair", "long-read cancel read", 0, none, 0, 0, 3000, "give-up"},
	{"barging fair", "downgrade write+read or-wait+watch", none, none, 1, 0, 3000, "more-places"},
	{"barging fair", "long-update update pause,read", 1, none, 0, 0, 1000, "insist"},
	{"barging", "keep-read;unlock+unlock+read", 4, none, 0, 0, 1000, ""},
	{"barging", "keep-write;unlock+unlock write", 1, 0, 1, 0, 2000, ""},
	{"barging", "try write recover", none, 1, 1, 0, 1000, "mark"},
	{"barging", "slow-try write recover", none, 1, 1, 0, 1000, "mark"},
	{"barging fair", "gather write", 1, 1, 1, 0, 2000, "sleep mark"},

	// Starvation.
	{"barging fair", "hog-upgrade victim-update", 1, none, 0, 0, 1000, "insist"},
	{"barging fair open", "hog-read pause,hog-read victim-write", none, none, 0, 0, 1000, "insist"},
	{"barging fair", "hog-write victim-read", 1, none, 0, 0, 1000, "insist"},
	{"barging fair", "hog-write+hog-update victim-write", none, none, 0, 0, 1000, "insist"},
	{"barging fair", "hog-write impatient victim-write+impatient", none, none, 0, 0, 1000, "insist give-up"},
	{"barging fair", "hog-read pause,hog-read victim-upgrade", none, none, 0, 0, 1000, "insist"},
	{"barging", "hog-write:a hog-write:b victim-write:a", none, none, 0, 0, 1000, "insist"},
	{"barging", "hog-write ~write victim-write", none, 0, 0, 1, 2000, "stall"},
	{"barging", "hog-write ~victim-write", none, 0, 0, 1, 2000, "stall"},
	{"barging", "keep-write;doze,try,pause,unlock ~write", none, 0, 0, 1, 10000, "stall"},
	{"barging", "long-write ~write write", none, 0, 0, 1, 2000, "stall"},

	// One has died already, so a kill here is a second death, often of a recoverer.
	{"barging", "keep-read;dead recover read,read", 2, 0, 1, 0, 3000, ""},
	{"barging embedded", "keep-write;dead recover try", 3, 2, 1, 0, 1000, "mark"},
	{"barging fair", "keep-write;dead repair write", 1, 0, 1, 0, 2000, "repair mark"},
	{"barging", "keep-write;dead recover+repair,slow-try", none, 1, 1, 0, 1000, "repair"},
	{"barging fair", "keep-write;dead mending;read+write mending;update", none, none, 1, 0, 3000, "repair"},
	{"barging", "keep-update;dead recover read", 2, 1, 1, 0, 1000, "mark"},
	{"barging", "keep-read;dead upgrade downgrade recover", none, none, 2, 0, 3000, "mark"},
	{"open", "keep-read;dead recover recover java-read", 2, 1, 1, 0, 1000, "suspect"},
	{"open", "keep-write;dead force read", 1, 1, 1, 0, 2000, "force mark"},
	{"open", "keep-update;dead force keep-read;unlock", 3, 3, 1, 0, 1000, "force"},
	{"open side", "take-over take-over keep-write;dead", 2, 2, 1, 0, 1000, "repair"},
	{"open side", "mending;write mending;read keep-write;dead java-read", none, none, 1, 0, 3000, "repair"},
	{"side", "mending;update keep-update;dead java-read", none, 0, 1, 0, 1000, "repair"},
	{"barging open", "inherit;write write", none, 0, 1, 0, 2000, "heir"},
	{"barging", "inherit;upgrade+read read keep-read;dead", none, none, 1, 0, 3000, "heir"},
	{"barging", "inherit;late-downgrade read", none, 0, 1, 0, 3000, "heir"},

	// One look serves all, whatever becomes of the looker.
	{"barging fair", "keep-write;pause,pause,pause,pause,die ~write ~write", none, 0, 0, 1, 5000, "mark"},
	{"barging", "keep-write;pause,pause,pause,pause,set-back,die ~write ~write", none, 0, 0, 1, 1000, "renewal mark"},
	{"barging", "keep-write;pause,pause,die ~write pause,write", none, 0, 0, 1, 1000, "mark"},
	{"barging", "keep-write;doze,doze,unlock pause,write keep-write:a;doze,die pause,write+pause,write:a", none, none, 0, 0, 10000, "renewal mark"},
	{"barging fair", "keep-write;doze,die ~write ~write write", none, none, 0, 1, 2000, "renewal mark"},
	{"barging fair", "keep-write;pause,pause,pause,pause,unlock write write", none, 0, 1, 0, 2000, "renewal"},
	{"barging", "keep-write;doze,doze,unlock write keep-write:a;doze,die pause,write+pause,pause,pause,pause,pause,pause,write:a", none, none, 0, 0, 1000, "renewal mark"},
	{"barging fair", "long-write long-write write read", none, none, 2, 0, 3000, "mark"},
	{"barging", "keep-read;doze,unlock keep-read;dead write", 1, none, 1, 0, 1000, "sleep"},
	{"barging", "write,dozing-write:a pause,write pause,pause,write", none, 0, 1, 0, 1000, "sleep"},
	{"side", "keep-read;doze,pause,die ~write ~write", none, none, 0, 1, 2000, "sleep"},

	// Outsiders.
	{"open", "java-read write", 3, 2, 1, 0, 1000, "suspect"},
	{"open side", "java-write upgrade", 2, 2, 1, 0, 1000, "suspect"},
	{"open", "java-write read write", 0, none, 1, 0, 5000, "suspect"},
	{"open", "java-read read+write", 0, none, 1, 0, 5000, "suspect"},
	{"open", "java-bare java-read java-write", 100, none, 0, 0, 0, ""},
	{"open", "java-bare java-bare read", 1, 0, 1, 0, 3000, "suspect"},

	// JVMs with the agent.
	{"side", "agent-try;dead agent-read,agent-read heal", 4, 3, 1, 0, 1000, ""},
	{"side", "agent-update;dead agent-put heal warden", 1, 1, 1, 0, 1000, "heal"},
	{"side", "agent-put agent-read warden", 2, 1, 2, 0, 2000, "heal"},
	{"side", "agent-put+agent-read agent-put+agent-read heal warden", none, none, 2, 0, 3000, "heal"},
	{"side", "agent-put,agent-put agent-put warden", 1, 1, 1, 0, 2000, "heal"},
	{"side", "agent-put upgrade read warden", none, none, 3, 0, 5000, "heal"},
	{"side", "agent-try;dead read,read agent-read heal", 1, none, 1, 0, 2000, ""},
	{"side", "agent-read write warden", none, 1, 2, 0, 1000, "heal"},

	// Names.
	{"barging", "write:a write:a", 1, 1, 1, 0, 3000, "mark"},
	{"barging", "write:a;~read:b write:a", 0, 1, 0, 1, 3000, "evade"},
	{"barging", "write:a;~read:a ~write:b write:a,try:b write:a", none, none, 1, 1, 5000, "evade"},
	{"barging", "write:a;evade:a read:b try:a", 2, none, 1, 0, 3000, "evade"},
	{"barging", "write:a try:b", 2, 1, 1, 0, 3000, "more-names"},
	{"barging", "write:a;read:a write:b write:a", 0, none, 1, 0, 5000, "more-names"},
	{"barging", "write:a+read:b write:b,try:c write:a", none, none, 2, 0, 5000, "more-names"},
	{"barging", "keep-write:a;dead write:b mending;read:a mending;write:a", none, none, 1, 0, 3000, "repair"},

	// Opening, closing, growing and migrating.
	{"barging embedded", "open,write,close open,write,close", 1, 0, 1, 0, 3000, "mark"},
	{"barging", "open,write:a,close open,write:b,write:a,close", none, 0, 2, 0, 3000, "mark"},
	{"barging", "try+close", 100, 4, 1, 0, 1000, "refusal yield"},
	{"barging", "write+close long-write", 1, 0, 1, 0, 3000, "refusal"},
	{"barging", "keep-write;unlock+close+read write open,write", none, none, 1, 0, 5000, "refusal"},
	{"barging", "keep-write;cancel,unlock recover open,write", 1, none, 0, 0, 1000, "more-blocks"},
	{"barging", "keep-write;unlock+close write,write open,write", none, none, 0, 0, 3000, "sleep"},
	{"barging", "keep-write;unlock+close write", 1, none, 1, 0, 10000, "sleep"},
	{"barging", "write:a+close+close write:b", none, none, 1, 0, 3000, "refusal"},
	{"barging", "keep-read;dead recover close open,read", 1, none, 1, 0, 3000, ""},
	{"barging", "open:x,write:x open:y,write:y write:a", 1, none, 1, 0, 3000, "more-groups"},
	{"barging", "open:x,write:x open:x,write:x", 1, 0, 1, 0, 2000, "more-groups"},
	{"old", "open,write open,read:g2", 2, 1, 2, 0, 1000, "mark"},
}

func TestInterleavings(t *testing.T) {
	t.Parallel()
	for _, sc := range scenarios {
		for table := range strings.FieldsSeq(sc.tables) {
			t.Run(table+"/"+sc.cast, func(t *testing.T) {
				t.Parallel()
				out, err := explore(os.Args[0], table+"/"+sc.cast)
				require.NoError(t, err, out)
				t.Log(strings.TrimSuffix(out, "\nPASS\n"))
			})
		}
	}
}

// explore gives a scenario a process of its own, since there can be one scheduler in each.
func explore(binary, name string, env ...string) (string, error) {
	cmd := exec.Command(binary, "-test.run=^TestOneScenario$", "-test.timeout="+flag.Lookup("test.timeout").Value.String(),
		"-scenario="+name, fmt.Sprint("-deeper=", *deeper), fmt.Sprint("-samples=", *samples), fmt.Sprint("-seed=", *seed))
	cmd.Env = append(append(os.Environ(), "GOMAXPROCS=1", "GOGC=800"), env...)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func TestOneScenario(t *testing.T) {
	if *only == "" {
		t.Skip("the other tests run this one, with -scenario")
	}
	table, cast, _ := strings.Cut(*only, "/")
	i := slices.IndexFunc(scenarios, func(sc scenario) bool { return sc.cast == cast && strings.Contains(sc.tables, table) })
	require.GreaterOrEqual(t, i, 0, "no such scenario")
	sc, tally := scenarios[i], map[string]int{}
	e := sim.Explorer{Setup: func(w *sim.World) { newStage(w, table, cast, tally) }}
	// The random runs come first, since they show the search which accesses conflict.
	err := e.Sample(sim.Bound{Kills: sc.kills, Stops: sc.stops}, *seed, sc.random**samples)
	random := e.Runs
	for _, b := range []sim.Bound{{Preemptions: sc.calm}, {Preemptions: sc.faulty, Kills: sc.kills, Stops: sc.stops}} {
		if err == nil && b.Preemptions != none {
			b.Preemptions += *deeper
			err = e.Exhaust(b)
		}
	}
	if err != nil {
		t.Fatal(err)
	}
	for path := range strings.FieldsSeq(sc.reaches) {
		require.Positive(t, tally[path], "a rare path never ran: %s", path)
	}
	fmt.Printf("%d exhaustive and %d random runs: %v\n", e.Runs-random, random, tally)
}
