//go:build linux

package main

import (
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/locktable"
)

// series are the values of one metric, by their labels other than the file.
type series map[string]float64

// scrape returns what Prometheus's own parser makes of the metrics.
func scrape(t *testing.T, path string) map[string]series {
	t.Helper()
	text := seglock(t, 0, "inspect", "--prometheus", brief, path).stdout
	assert.False(t, strings.ContainsAny(text, "\x00\x1b\u202e"))
	parser := expfmt.NewTextParser(model.LegacyValidation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(text))
	require.NoError(t, err, text)
	const stamp = "seglock_inspected_timestamp_seconds"
	assert.InDelta(t, time.Now().Unix(), families[stamp].GetMetric()[0].GetGauge().GetValue(), proctest.Patience.Seconds())
	delete(families, stamp)
	all := map[string]series{}
	for name, family := range families {
		assert.Equal(t, strings.HasSuffix(name, "_total"), family.GetType().String() == "COUNTER", name)
		values := series{}
		for _, m := range family.GetMetric() {
			var labels []string
			for _, l := range m.GetLabel() {
				value := l.GetValue()
				if strings.HasPrefix(value, `"`) {
					value = proctest.Must(strconv.Unquote(value))
				}
				labels = append(labels, value)
			}
			assert.Equal(t, path, labels[0])
			values[strings.Join(labels[1:], "/")] = m.GetGauge().GetValue() + m.GetCounter().GetValue()
		}
		assert.Len(t, values, len(family.GetMetric()), "a series of %s is repeated", name)
		all[strings.TrimPrefix(name, "seglock_")] = values
	}
	return all
}

func TestMetricsOfATable(t *testing.T) {
	const group = "g\\\"}\n\x1b"
	path := filepath.Join(t.TempDir(), "a\"\\\n\xff.locks")
	openTable(t, path, locktable.Group{Name: group, Locks: 2}, locktable.Group{Name: `idle\"`})
	killHolders(t, path, hostileNames...)
	hold(t, path, "read", "--name", group)
	hold(t, path, "update", "--name", group, "--index=1")
	hold(t, path, "write", "--name=bob")
	seglock(t, 1, job(path, "-w", "0.05", "--name", group, "--index=0")...)
	start(t, job(path, "--name=bob")...)
	var m map[string]series
	proctest.Until(t, "the waiter shows", func() bool { m = scrape(t, path); return m["waiters"][""] == 1 })

	byGroup := func(named, inGroup float64) series { return series{"": named, group: inGroup, `idle\"`: 0} }
	stuck := series{}
	for _, name := range hostileNames {
		stuck["/"+name] = 1
	}
	assert.InDelta(t, 5.04, m["wait_seconds_total"][group], 5)
	delete(m, "wait_seconds_total")
	assert.Equal(t, map[string]series{
		"damaged": {"": 0}, "stuck_locks": byGroup(float64(len(stuck)), 0), "lock_stuck": stuck, "holders": byGroup(1, 3), "waiters": byGroup(1, 0),
		"waits_total": byGroup(0, 1), "wait_timeouts_total": byGroup(0, 1), "recoveries_total": byGroup(float64(len(stuck)), 0),
	}, m)
}

func TestMetricsOfAMap(t *testing.T) {
	m := fixture(t, "long-long")
	idle := series{"global": 0, "segments": 0}
	assert.Equal(t, map[string]series{
		"stuck_locks": idle, "holders": idle, "waiters": idle, "damaged": {"": 0},
		"slots_used": {"": 51}, "slots": {"": 408}, "chunks_used": {"": 51}, "chunks": {"": 196}, "needs_growth": {"": 0},
		"extra_tiers_used": {"": 0}, "extra_tiers_spare": {"": 0}, "extra_tiers": {"": 4},
		"fullest_segment": {"": 3}, "fullest_segment_used_ratio": {"": 16.0 / 49}, "used_ratio": {"": 8.0 / 49},
	}, scrape(t, m.path))

	m.leave(t, m.segment(1), 2*reader|waiter)
	seglock(t, 1, job(m.path, "-n", "--index=1")...)
	got := scrape(t, m.path)
	assert.Equal(t, series{"segments/segment 1": 1}, got["lock_stuck"])
	for name, want := range map[string]float64{"stuck_locks": 1, "holders": 2, "waiters": 1, "waits_total": 1} {
		assert.Equal(t, series{"global": 0, "segments": want}, got[name], name)
	}

	documented := regexp.MustCompile(`seglock_(\w+)`).FindAllStringSubmatch(string(proctest.Must(os.ReadFile("../../docs/command.md"))), -1)
	require.NotEmpty(t, documented)
	for _, name := range documented {
		assert.Contains(t, append(slices.Collect(maps.Keys(got)), "inspected_timestamp_seconds"), name[1])
	}
}

func TestMetricsOfAFileThatCannotBeInspected(t *testing.T) {
	m, damaged := fixture(t, "long-long"), map[string]series{"damaged": {"": 1}}
	for _, size := range []int64{3000, 100} {
		require.NoError(t, os.Truncate(m.path, size))
		assert.Equal(t, damaged, scrape(t, m.path))
	}
	require.NoError(t, os.Remove(m.path))
	assert.Equal(t, damaged, scrape(t, m.path))
}
