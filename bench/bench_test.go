package main

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestMain(m *testing.M) {
	if os.Getenv(workerEnv) != "" {
		main()
		return
	}
	m.Run()
}

func testRig(t *testing.T) *rig {
	if runtime.GOOS != "linux" {
		t.Skip("the harness needs Linux")
	}
	t.Setenv("GORACE", "atexit_sleep_ms=0")
	r, err := newRig(t.Context(), options{duration: 50 * time.Millisecond})
	require.NoError(t, err)
	t.Cleanup(r.close)
	return r
}

func TestSummaries(t *testing.T) {
	f := summarize(key{}, opTime, []float64{30, 8, 10})
	assert.InDelta(t, 10, f.Value, 0)
	assert.InDelta(t, 1.1, f.Spread, 1e-9)
	assert.InDelta(t, 30, summarize(key{}, longest, []float64{30, 8, 10}).Value, 0)
	assert.InDelta(t, 2.5, median([]float64{4, 1, 2, 3}), 0)
	assert.InDelta(t, 4, geomean([]float64{2, 8}), 1e-9)

	round := tally{ops: []int64{10, 30, 40, 20}}
	round.Ops = 100
	assert.InDelta(t, 40, round.slowestShare(), 1e-9)
}

func TestTargetsNeedAllTheirFigures(t *testing.T) {
	workload := programs()[0].String()
	timed := func(p peer, ns float64) figure {
		return figure{key: key{"programs", workload, p.name, opTime.name}, Samples: []float64{ns}}
	}
	assert.Empty(t, targets(figures{timed(ours, 20), timed(java, 40)}))
	for glibcTime, met := range map[float64]bool{10: false, 30: true} {
		got := targets(figures{timed(ours, 20), timed(java, 40), timed(glibc, glibcTime)})
		require.Len(t, got, 1)
		assert.InDelta(t, glibcTime/20, got[0].Measured, 1e-9)
		assert.Equal(t, met, got[0].Met)
	}
}

func TestCounterCheckFailsWithoutALock(t *testing.T) {
	r, c := testRig(t), contention{2, "writes", true}
	for i := 0; i < 200 && r.err() == nil; i++ {
		r.round(c.params(r), r.duration, c.parts(unlocked))
	}
	assert.ErrorIs(t, r.err(), errNoExclusion)
}

func TestRunReportsWhatWasSelected(t *testing.T) {
	plan := selected(suites(), regexp.MustCompile("^programs/4L/50r/1"), regexp.MustCompile("^seglock$"))
	require.Len(t, plan, 1)
	fs, err := plan[0].run(testRig(t), 2)
	require.NoError(t, err)
	dir := t.TempDir()
	require.NoError(t, report{Figures: fs, Targets: targets(fs)}.save(dir, plan))
	read := func(name string) []byte {
		data, err := os.ReadFile(filepath.Join(dir, name))
		require.NoError(t, err)
		return data
	}

	var saved report
	require.NoError(t, json.Unmarshal(read("results.json"), &saved))
	require.Len(t, saved.Figures, 3*len(plan[0].metrics))
	assert.Equal(t, fs, saved.Figures)
	assert.Len(t, fs[0].Samples, 2)
	assert.Contains(t, string(read("results.md")), "| "+fs[0].Workload+" | "+number(fs[0].Value)+" ±")
	require.NoError(t, xml.Unmarshal(read("results.svg"), new(struct{})))
	assert.Equal(t, 3, bytes.Count(read("results.svg"), []byte(">seglock<")))
}

func TestRefreshChangesOnlyMarkedFigures(t *testing.T) {
	const page = "<!-- bench t -->\n| | y | z |\n| --- | --- | --- |\n| a | %s | 0 |\n\n| | y |\n| --- | --- |\n| a | 0 |\n"
	for _, rows := range [][][]string{{{"", "x", "y"}, {"a", "1", "2 ±5%"}}, {{"", "a"}, {"x", "1"}, {"y", "2"}}} {
		fresh, stale := refresh(fmt.Sprintf(page, "0"), []table{{title: "t", rows: rows}})
		assert.Equal(t, fmt.Sprintf(page, "2"), fresh)
		assert.Equal(t, 1, stale)
	}
}
