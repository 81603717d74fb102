package main

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/doctor"
	"github.com/seglock/seglock/locktable"
)

// mostNamedStuck limits the series that name a lock, since a million can be marked at once.
const mostNamedStuck = 100

// A load is the sum over the locks of one group, or over all locks by name.
type load struct{ stuck, holders, waiters int }

// metrics prints a report in Prometheus's text format. r is nil if there is none to be had.
func (p *printer) metrics(path string, r *doctor.Report) {
	file := label("file", path)
	family := func(name, kind, help string) (sample func(value float64, labels ...string)) {
		p.line("# HELP seglock_%s %s", name, help)
		p.line("# TYPE seglock_%s %s", name, kind)
		return func(value float64, labels ...string) {
			p.line("seglock_%s{%s} %s", name, strings.Join(append([]string{file}, labels...), ","), strconv.FormatFloat(value, 'f', -1, 64))
		}
	}
	damaged := 0.0
	if r == nil || r.Damaged {
		damaged = 1
	}
	family("damaged", "gauge", "1 if the file cannot be inspected, or a segment's entries cannot be counted.")(damaged)
	family("inspected_timestamp_seconds", "gauge", "When these metrics were made.")(float64(time.Now().Unix()))
	if r == nil {
		return
	}
	if r.Map != nil && r.Map.Room != (doctor.Room{}) {
		room, needsGrowth := r.Map.Room, 0.0
		if room.NeedsGrowth {
			needsGrowth = 1
		}
		family("used_ratio", "gauge", "How full the map is. Puts fail at about 1.")(room.Used)
		family("fullest_segment_used_ratio", "gauge", "How full the tiers of the fullest segment are.")(room.FullestUsed)
		family("fullest_segment", "gauge", "The index of that segment.")(float64(room.Fullest))
		family("slots_used", "gauge", "Entries.")(float64(room.SlotsUsed))
		family("slots", "gauge", "Entries that the tiers in use can have.")(float64(room.Slots))
		family("chunks_used", "gauge", "Chunks that entries take.")(float64(room.ChunksUsed))
		family("chunks", "gauge", "Chunks of the tiers in use.")(float64(room.Chunks))
		family("extra_tiers_used", "gauge", "Extra tiers in use.")(float64(room.ExtraTiersUsed))
		family("extra_tiers_spare", "gauge", "Extra tiers that are in the file and not in use.")(float64(room.ExtraTiersSpare))
		family("extra_tiers", "gauge", "Extra tiers that maxBloatFactor allows.")(float64(room.ExtraTiers))
		family("needs_growth", "gauge", "1 if the file will soon have to be lengthened.")(needsGrowth)
	}
	loads := loadsOf(r)
	gauge := func(name, help string, of func(load) int) {
		sample := family(name, "gauge", help)
		for _, group := range slices.Sorted(maps.Keys(loads)) {
			sample(float64(of(loads[group])), label("group", group))
		}
	}
	gauge("stuck_locks", "Locks that are not expected to come right by themselves.", func(l load) int { return l.stuck })
	gauge("holders", "Read, update and write locks that are held now.", func(l load) int { return l.holders })
	gauge("waiters", "Waits that are under way now.", func(l load) int { return l.waiters })

	counter := func(name, help string, of func(locktable.Stats) float64) {
		sample := family(name, "counter", help)
		for _, group := range slices.Sorted(maps.Keys(r.Stats)) {
			sample(of(r.Stats[group]), label("group", group))
		}
	}
	counter("waits_total", "Waits of tracked processes that have ended.", func(s locktable.Stats) float64 { return float64(s.Contended) })
	counter("wait_timeouts_total", "Waits that gave up.", func(s locktable.Stats) float64 { return float64(s.TimedOut) })
	counter("wait_seconds_total", "The time of all waits that have ended.", func(s locktable.Stats) float64 { return s.Waited.Seconds() })
	counter("recoveries_total", "Times that a lock was cleared of dead processes.", func(s locktable.Stats) float64 { return float64(s.Recovered) })

	sample := family("lock_stuck", "gauge", fmt.Sprintf("1 for each of the first %d stuck locks.", mostNamedStuck))
	stuck := slices.DeleteFunc(slices.Clone(r.Locks), func(f doctor.Finding) bool { return !f.Stuck })
	for _, f := range stuck[:min(len(stuck), mostNamedStuck)] {
		sample(1, label("group", groupOf(f.LockID)), label("lock", f.Name))
	}
}

// loadsOf has every group of the file, so that a series is zero rather than absent.
func loadsOf(r *doctor.Report) map[string]load {
	loads := map[string]load{}
	if r.Map != nil {
		loads[compat.SegmentGroup], loads[doctor.GlobalGroup] = load{}, load{}
	} else if r.Table == nil {
		loads[doctor.WordGroup] = load{}
	} else if len(r.Table.Groups) == 0 {
		loads[""] = load{}
	}
	for group := range r.Stats {
		loads[group] = load{}
	}
	for _, f := range r.Locks {
		l := loads[groupOf(f.LockID)]
		if f.Stuck {
			l.stuck++
		}
		if f.State.Valid() {
			l.holders += f.State.Readers()
			l.waiters += max(f.State.Waiters(), len(f.Waiters))
			if f.State.UpdateLocked() || f.State.WriteLocked() {
				l.holders++
			}
		}
		loads[groupOf(f.LockID)] = l
	}
	return loads
}

// groupOf puts all locks by name under "", as the table's counters do.
func groupOf(l doctor.LockID) string { return when(!l.IsNamed(), l.Group) }

// label spells a value that cannot be printed as a quoted Go string, and so one that begins
// with a quote too. Different values thus stay different, as Prometheus requires.
func label(name, value string) string {
	if escape(value) != value || strings.HasPrefix(value, `"`) {
		value = strconv.QuoteToGraphic(value)
	}
	return name + `="` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(value) + `"`
}
