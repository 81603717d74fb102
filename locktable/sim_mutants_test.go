//go:build seglock_sim

package locktable

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/proctest"
)

// Each mutant is one bug, built into a copy of one file. The scenario must then
// fail, for the given reason.
var mutants = []struct{ name, file, from, to, scenario, reason string }{
	{
		"no second try before sleeping", "wait.go",
		"\t\t\tw.enqueue()\n", "w.enqueue()\nw.line.asleep.Store(1)\ncontinue\n",
		"barging:write_write", "lost wake-up",
	},
	{
		"no look at the mark after the CAS", "step.go",
		"if l.line.flags.Load() == 0 && !l.gate.Closed() {", "if true {",
		"barging:dead-write_recover_try", "unannounced",
	},
	{
		"intent noted after the CAS", "step.go",
		"atom.Publish(l.note, uint64(n))\n", "",
		"barging:dead-read_recover_reread", "lost hold|leak|illegal",
	},
	{
		"no second reading of the notes", "census.go",
		" || sums[i] != 0", "",
		"barging:dead-read_recover_reread", "lost hold|leak|illegal",
	},
	{
		"freed before marked", "census.go",
		"if c.dirties() {", "s.word.Add(c.living - c.state)\nwas := c\nif c.state = c.living; was.dirties() {",
		"barging:dead-write_recover_try", "unannounced",
	},
	{
		"no second look at a dead process's slot", "recover.go",
		" && slots[i].process.Load() == process", "",
		"barging:dead-read_recover_leave_visit", "lost hold|leak|not held",
	},
	{
		"a dead reader undone without a note", "suspect.go",
		"noted(s.word, cell, &word.ReadUnlock)", "s.word.Step(&word.ReadUnlock)",
		"open:dead-read_recover_recover_java-read", "lost hold",
	},
	{
		"a leaving waiter does not raise the flag", "wait.go",
		"w.line.asleep.Store(1)\n\tq := w.scan()", "q := w.scan()",
		"barging:downgrade_read_or-wait", "lost wake-up",
	},
	{
		"a newcomer ignores the fair queue", "queue.go",
		"if gate == 0 || op.Drop != 0 {", "if true {",
		"fair:write_write_write", "order",
	},
	{
		"readers get in beside a writer", "../internal/word/op.go",
		"BlockedBy: Write | Waiters}", "BlockedBy: Waiters}",
		"open:read_write", "illegal word",
	},
}

func TestMutantsAreCaught(t *testing.T) {
	t.Parallel()
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			source := string(proctest.Must(os.ReadFile(m.file)))
			require.Equal(t, 1, strings.Count(source, m.from), "the mutant no longer fits the code")
			dir := t.TempDir()
			mutated, overlay := filepath.Join(dir, "mutant.go"), filepath.Join(dir, "overlay.json")
			require.NoError(t, os.WriteFile(mutated, []byte(strings.Replace(source, m.from, m.to, 1)), 0o600))
			replace := map[string]map[string]string{"Replace": {proctest.Must(filepath.Abs(m.file)): mutated}}
			require.NoError(t, os.WriteFile(overlay, proctest.Must(json.Marshal(replace)), 0o600))

			out, err := exec.Command("go", "test", "-vet=off", "-tags=seglock_sim", "-overlay="+overlay,
				"-run=TestInterleavings/^"+m.scenario+"$", ".").CombinedOutput()
			require.Error(t, err, "the mutant survived")
			require.Regexp(t, `(`+m.reason+`).*\s+schedule:`, string(out))
		})
	}
}
