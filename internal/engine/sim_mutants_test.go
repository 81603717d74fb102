//go:build seglock_sim

package engine

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
)

// Each mutant is one bug. Its scenario must then fail, for the given reason. In the new
// text, @ stands for the old, and BUG is true while this mutant is switched on: all are
// built into one program, since building takes longer than catching them.
var mutants = []struct{ name, file, from, to, scenario, reason string }{
	// Records.
	{"readers get in beside a writer", "hold.go", "\tif s&op.BlockedBy != 0 ||",
		"if BUG && mode == holdsRead { op = &word.Op{Grant: word.Reader} }\n@", "open/read write", "illegal word"},
	{"the flags are not looked at after the intent", "hold.go", "ok := flags&refused == 0",
		"@ || BUG", "barging/slow-try write recover", "unannounced"},
	{"nor are they by Quick", "hold.go", "line.flags.Load() != 0 || !w",
		"!BUG && @", "barging/try write recover", "unannounced"},
	{"an unlock writes no intent", "hold.go", "!h.cell.record.CompareAndSwap(r, h.stamp.with(mode, 0))",
		"!BUG && @", "barging/keep-read;dead recover read,read", "lost hold|leak|illegal"},
	{"an unlock writes its intent without a CAS", "hold.go", "\tif r != h.stamp.with(mode, mode) ||",
		"if BUG && r == h.stamp.with(mode, mode) { return h.Release(rwulock.Mode(mode)) }\n@",
		"barging/keep-read;unlock+unlock+read", "lost hold|double unlock|error: read: read unlock"},
	{"a hold counts as written under before it is confirmed", "note.go", "f.note()&unconfirmed == 0",
		"(BUG || @)", "barging/gather write", "false mark"},
	{"a hold is never confirmed", "acquire.go", "if !r.Unconfirmed",
		"@ && !BUG", "barging/gather write", "unannounced"},

	// The queue.
	{"a reader upgrades past an updater", "wait.go", "&& w.updaterInsists()",
		"@ && !BUG", "fair/hog-upgrade victim-update", "starvation"},
	{"no try after showing the place", "wait.go", "if leads || w.kind.watches() {",
		"if leads && !BUG || w.kind.watches() {", "fair/write write", "lost wake-up"},
	{"a waiter leaves without waking", "lists.go", "l.wake(waiterLeft)",
		"if !BUG { @ }", "fair/long-read cancel read", "lost wake-up"},
	{"the next of a list is not woken", "lists.go", "next.wake()",
		"if !BUG { @ }", "barging/write+write write+read", "lost wake-up"},
	{"a downgrade wakes nobody", "hold.go", "if ok && !gains &&",
		"@ !BUG &&", "barging/downgrade read", "lost wake-up"},
	{"the listener looks before it sets its futex", "listener.go", "\t\tif t.sys.now() >= due",
		"if BUG { t.home.futex.Store(listening) }\n@", "barging/keep-write;pause,unlock keep-write:a;pause,unlock write+write:a", "lost wake-up"},
	{"a waker goes by an old view", "queue.go", "blocks := t.latest().blocks",
		"if BUG && e.process() >= len(t.view.Load().blocks) { e.slot.Or(uint64(woken)); return nil }\n@", "barging/keep-write;cancel,unlock recover open,write", "lost wake-up"},
	{"a hint is lowered without a CAS", "queue.go", "line.queued.CompareAndSwap(queued, 0)",
		"if @; BUG { line.queued.Store(0) }", "barging/write write write", "lost wake-up|low hint"},
	{"a newcomer ignores the fair queue", "wait.go", "case w.line().gate.Load() != 0",
		"@ && !(BUG && w.entry == nil)", "fair/write write write", "order"},
	{"readers wait behind an updater", "queue.go", "(k != wantsRead ||",
		"@ BUG ||", "fair/long-update update pause,read", "lost wake-up"},
	{"nobody insists", "wait.go", "if !first || e.place&insists != 0",
		"@ || BUG", "barging/hog-write victim-read", "starvation"},
	{"readers pass a writer that insists", "queue.go", "p.kind() > wantsUpdate",
		"@ && !BUG", "fair/hog-read pause,hog-read victim-write", "starvation|order"},
	{"each wake-up restarts the patience", "wait.go", "if w.firstSince == 0",
		"@ || BUG", "barging/hog-write impatient victim-write+impatient", "starvation"},
	{"a process that goes on raises the gate as it was", "lists.go", "l.raise(e.place&(1<<ticketShift-1) | place(l.line().tickets.Add(1))<<ticketShift)",
		"if BUG { l.raise(e.place) } else { @ }", "barging/keep-write;doze,try,pause,unlock ~write", "low hint"},
	{"a stopped process keeps its turn", "queue.go", "if l.group.Fair || e.process() == t.number",
		"@ || BUG", "barging/long-write ~write write", "hang"},

	// Recovery.
	{"the records are read once", "census.go", "sums[1][i] != c.living",
		"@ && !BUG", "barging/keep-read;dead recover read,read", "lost hold|leak|illegal"},
	{"the lock is not barred", "census.go", "l.line().flags.Or(barred)",
		"if !BUG { @ }", "barging/keep-read;dead recover read,read", "lost hold|leak|illegal"},
	{"freed before marked", "census.go", "\tif deadWrote && c.exclusive()",
		"if BUG { l.line().flags.And(^barred); l.word().Add(c.living - c.state); l.line().flags.Or(inconsistent); return }\n@",
		"barging/keep-write;dead recover try", "unannounced"},
	{"the lock is opened while the dead still have their shares", "census.go", "e.cell.Store(e.with(0, 0))",
		"if !BUG { @ }", "barging/keep-write;dead recover+repair,slow-try", "false mark"},
	{"no second look at a dead process's block", "fate.go", "b.owner.Load() == process",
		"(BUG || @)", "barging/keep-read;dead recover close open,read", "lost hold|leak|error"},
	{"a dead reader is undone without a record", "suspect.go", "l.recorded(e.cell, &word.ReadUnlock)",
		"if BUG { l.word().Do(&word.ReadUnlock) } else { @ }", "open/keep-read;dead recover recover java-read", "lost hold"},
	{"a child's holds are undone", "fate.go", "answer = inherited",
		"if @; BUG { answer = dead }", "barging/inherit;write write", "lost hold"},
	{"Force does not mark", "force.go", "mark := l.group.marksWhenForced()",
		"@ && !BUG", "open/keep-write;dead force read", "unannounced"},
	{"Force bars without a record", "force.go", "\t\t\tcounts, err := t.census(",
		"if BUG { own.cell.record.Store(own.stamp.freed()) }\n@", "open/keep-write;dead force read", "leak|hang"},
	{"TakeOver drops the proof first", "force.go", "\t\t\town.cell.record.Store(own.stamp.with(shareOf(hold), shareOf(hold)))",
		"if BUG { flags.And(^orphaned) }\n@", "side/take-over take-over keep-write;dead", "lost proof"},
	{"the repair function runs without a mark", "repair.go", "l.Marked() || h.inherited()",
		"BUG || @", "barging/keep-write:a;dead write:b mending;read:a mending;write:a", "false mark"},

	// Looks for the dead.
	{"a look is stamped before it is made", "look.go", "\tif !t.refusing.Load() {",
		"if BUG { stamp.Store(now | uint32(as)) }\n@", "barging/keep-write;pause,pause,die ~write pause,write", "hang"},
	{"waiters are not asked about", "look.go", "case f.of(v.blocks[e.process()].owner.Load()) != alive",
		"@ && !BUG", "fair/long-write long-write write read", "hang"},
	{"a look wakes nobody", "look.go", "\tl.wake(what)\n",
		"if !BUG { @ }\n", "barging/long-write ~write write", "hang"},
	{"a hint is believed whichever lock its record is for", "fate.go", "r.id() == l.ID() {\n\t\t\treturn b.found",
		"BUG || @", "barging/write,dozing-write:a pause,write pause,pause,write", "hang"},
	{"a leader renews the sleep of those who have missed a wake-up", "follow.go", "e.place&(woken|stalled) != 0",
		"@ && !BUG", "fair/keep-write;pause,pause,pause,pause,unlock write write", "hang"},
	{"a follower is not told of a second list", "lists.go", "t.follows()",
		"@ && !BUG", "barging/keep-write;doze,doze,unlock write keep-write:a;doze,die pause,write+pause,pause,pause,pause,pause,pause,write:a", "hang"},
	{"a follower whose sleep has run out goes by the wall clock", "listener.go", "t.home.futex.Load() != v",
		"@ || BUG", "barging/keep-write;pause,pause,pause,pause,set-back,die ~write ~write", "hang"},
	{"a listener follows with two lists", "follow.go", "t.futex && alone",
		"(BUG || @)", "barging/keep-write;doze,doze,unlock pause,write keep-write:a;doze,die pause,write+pause,write:a", "hang"},

	// The count of JVMs with the agent.
	{"a JVM announces after its CAS", "sim_agent_test.go", "\tu.count(&line.Up, before, after)\n",
		"if BUG { defer u.count(&line.Up, before, after) } else { @ }\n", "side/agent-try;dead agent-read,agent-read heal", "lost hold|leak"},
	{"a JVM counts down before its CAS", "sim_agent_test.go", "\tswapped := u.g()",
		"if BUG && after < before { u.count(&line.Down, after, before); return u.g().word().CompareAndSwap(before, after) }\n@",
		"side/agent-try;dead agent-read,agent-read heal", "lost hold|leak"},
	{"a gain that failed is not taken back", "sim_agent_test.go", "\tif swapped {",
		"if BUG && !swapped { return false }\n@", "side/agent-put,agent-put agent-put warden", "hang|leak"},
	{"down is read after the word", "../rescue/recount.go", "\tledgers := c.list()\n",
		"if BUG { c.Prepare() }\n@", "side/agent-try;dead agent-read,agent-read heal", "lost hold|illegal"},
	{"the ledgers are listed once", "../ledger/count.go", "\t\t\tvar n [4]uint64\n",
		"if BUG && c.down[l.ID] == nil { continue }\n@", "side/agent-try;dead agent-read,agent-read heal", "lost hold"},
	{"a claim is taken whoever has it", "../rescue/judge.go", "word.Min(excess, e.Claimed); {",
		"word.Min(map[bool]uint64{true: e.Word, false: excess}[BUG], e.Claimed); {", "side/agent-try;dead agent-read,agent-read heal", "lost hold"},
	{"what Go's dead may have left is not claimed", "../rescue/recount.go", "\tv := Judge(",
		"if BUG { now.Suspected = 0 }\n@", "side/agent-read write warden", "leak|hang"},

	// Names.
	{"the version is advanced without a CAS", "names.go", "if root.CompareAndSwap(version, count<<countShift|uint64(l.ID()))",
		"@ || BUG", "barging/write:a write:a", "bound twice"},
	{"a tentative binding is not confirmed", "names.go", "v.confirm(version)",
		"if !BUG { @ }", "barging/write:a write:a", "bound twice"},
	{"Quick does not check the binding", "hold.go", "l.stillBound() {\n\t\treturn h.backOut",
		"BUG && !@", "barging/write:a;read:a write:b write:a", "moved name|exclusion"},
	{"Acquire does not check the binding", "hold.go", "l.stillBound() {\n\t\treturn Hold{}",
		"BUG && !@", "barging/write:a;read:a write:b write:a", "moved name|exclusion"},
	{"a marked lock gets another name", "names.go", "line.flags.Load() == 0 &&",
		"(line.flags.Load() == 0 || BUG && line.flags.Swap(0) != 0) &&", "barging/keep-write:a;dead write:b mending;read:a mending;write:a", "unannounced"},
	{"a binder settles its record", "names.go", "\t// If the version has moved on,",
		"if BUG { h.Confirm(); h.cell.record.Store(h.stamp.with(holdsWrite, holdsWrite)) }\n@", "barging/write:a try:b", "false mark|false refusal"},
	{"a name stays with a stopped binder", "wait.go", "now-w.began >= patience",
		"@ && !BUG", "barging/write:a;~read:b write:a", "hang"},
	{"a name is unbound without a second look", "names.go", "\t\t\tif l.onlyStrangers()",
		"@ || BUG", "barging/write:a;evade:a read:b try:a", "moved name|exclusion"},
	{"a try fails for another name's binder", "names.go", "l.contested(r.Mode, now-began > patience/4) ||",
		"@ BUG ||", "barging/write:a try:b", "false refusal"},

	// Opening, closing, growing and migrating.
	{"Close does not fence the cells", "cells.go", "case c.record.CompareAndSwap(uint64(r), uint64(r+oneUse))",
		"case BUG || c.record.CompareAndSwap(uint64(r), uint64(r+oneUse))", "barging/try+close", "leak|error: try: unlock"},
	{"the last unlock does not leave", "hold.go", "err = errors.Join(err, t.leave())",
		"if !BUG { @ }", "barging/try+close", "not left"},
	{"a link is set before the file is long enough", "extent.go", "\t\terr = t.sys.grow(v.end + size)",
		"if BUG { v.link.CompareAndSwap(0, link) }\n@", "barging/write:a write:a", "damage"},
	{"a link is set without a CAS", "extent.go", "\tv.link.CompareAndSwap(0, link)\n",
		"if BUG { v.link.Store(link) }\n@", "barging/open:x,write:x open:y,write:y write:a", "damage|leak|error"},
	{"a group is defined before it is written", "spec.go", "copy(g.stored, encodeAdded(s))",
		"if BUG { g.counters.defined.Store(1); t.sys.size() }\n@", "barging/open:x,write:x open:x,write:x", "damage"},
	{"the version changes first", "join.go", "\tif moved || t.beside {",
		"if BUG && old { t.version.Store(version); t.version.Store(1) }\n@",
		"old/open,write open,read:g2", "leak|migration|damage"},
	{"a migration drops the marks", "join.go", "\ttorn := moved && t.torn(v)",
		"for l := range v.locks { if BUG && !l.group.Outsiders { l.line().flags.Store(0) } }\n@",
		"old/open,write open,read:g2", "unannounced"},
}

func TestMutantsAreCaught(t *testing.T) {
	t.Parallel()
	binary := buildMutants(t)
	for i, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			out, err := explore(binary, m.scenario, fmt.Sprint("MUTANT=", i))
			require.Error(t, err, "the mutant survived")
			require.Regexp(t, `: (`+m.reason+`).*\s+schedule:`, out)
		})
	}
}

func buildMutants(t *testing.T) (binary string) {
	sources := map[string]string{}
	for i, m := range mutants {
		folder := filepath.Dir(proctest.Must(filepath.Abs(m.file)))
		sources[filepath.Join(folder, "mutant.go")] = "package " + filepath.Base(folder) + `; import "os"; var mutant = os.Getenv("MUTANT")`
		original := string(proctest.Must(os.ReadFile(m.file)))
		if sources[m.file] == "" {
			sources[m.file] = original
		}
		require.Equal(t, 1, strings.Count(sources[m.file], m.from), "%q no longer fits the code", m.name)
		to := strings.NewReplacer("@", m.from, "BUG", fmt.Sprintf(`(mutant == "%d")`, i)).Replace(m.to)
		sources[m.file] = strings.Replace(sources[m.file], m.from, to, 1)
	}
	dir, replace := t.TempDir(), map[string]string{}
	for file, source := range sources {
		written := filepath.Join(dir, fmt.Sprint(len(replace), ".go"))
		replace[proctest.Must(filepath.Abs(file))] = written
		require.NoError(t, os.WriteFile(written, []byte(source), 0o600))
	}
	overlay, binary := filepath.Join(dir, "overlay.json"), filepath.Join(dir, "mutants.test")
	require.NoError(t, os.WriteFile(overlay, proctest.Must(json.Marshal(map[string]map[string]string{"Replace": replace})), 0o600))
	out, err := exec.Command("go", "test", "-c", "-vet=off", "-tags=seglock_sim", "-overlay="+overlay, "-o="+binary, ".").CombinedOutput()
	require.NoError(t, err, "%s", out)
	return binary
}
