package doctor

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/locktable"
)

// DefaultObservation is how long a hold or wait has to last to count as stuck. The
// holds of Chronicle's own operations last microseconds.
const DefaultObservation = 2 * time.Second

// A Report is the result of [File.Inspect]. One of Map and Table is set, unless the file
// is from [OpenWord].
type Report struct {
	Path  string     `json:"path"`
	Map   *MapInfo   `json:"map,omitempty"`
	Table *TableInfo `json:"table,omitempty"`
	Users
	// Locks are those that are held, waited for or marked, by group and index.
	Locks []Finding `json:"locks"`
	// Stuck means that at least one of them is.
	Stuck    bool     `json:"stuck"`
	Warnings []string `json:"warnings,omitempty"`
	// Damaged means that a map's entries could not be counted, because a segment
	// contradicts itself. One of the Warnings says which.
	Damaged bool `json:"damaged,omitzero"`
	// Stats are [locktable.Table.Stats] of the table, or of a map's side table if it has one.
	Stats map[string]locktable.Stats `json:"stats,omitempty"`
	// Agents is set for a map on which a JVM has the agent, or had it when it died.
	Agents *Agents `json:"agents,omitempty"`
}

// MapInfo describes a Chronicle Map. Most of it is from its [compat.Header].
type MapInfo struct {
	Version    string      `json:"version"`
	Segments   int         `json:"segments"`
	KeyClass   string      `json:"key_class"`
	KeyForm    compat.Form `json:"key_form"`
	ValueClass string      `json:"value_class"`
	ValueForm  compat.Form `json:"value_form"`
	Checksums  bool        `json:"checksums"`
	Replicated bool        `json:"replicated"`
	// Entries and ExtraTiers are counted without a lock, so on a busy map they are
	// close rather than exact.
	Entries    int64  `json:"entries"`
	ExtraTiers int    `json:"extra_tiers"`
	SideTable  string `json:"side_table,omitempty"` // its path, if it has one
	// Room is zero if the map is damaged.
	Room Room `json:"room,omitzero"`
}

// NearlyFull is the [Room.Used] from which a report warns.
const NearlyFull = chronicle.NearlyFull

// Room is how full a map is. Each segment has a tier, with a slot for each entry and chunks
// for their bytes. One that runs out of either gets an extra tier, until the map's limit is
// reached. Then puts fail.
type Room struct {
	// Used is from 0 to 1: how much the fullest segment has of what it can count on, if the extra
	// tiers that are left are shared evenly. Puts fail at about 1, or sooner if entries differ much in size.
	Used float64 `json:"used"`
	// The slots and chunks are those of the tiers in use.
	SlotsUsed  int64 `json:"slots_used"`
	Slots      int64 `json:"slots"`
	ChunksUsed int64 `json:"chunks_used"`
	Chunks     int64 `json:"chunks"`
	// Estimated says that the map is large, and only the chunks of its fullest segments were counted.
	Estimated bool `json:"estimated"`
	// Of the ExtraTiers that maxBloatFactor allows, the spare ones are in the file and not yet in use.
	ExtraTiersUsed  int64 `json:"extra_tiers_used"`
	ExtraTiersSpare int64 `json:"extra_tiers_spare"`
	ExtraTiers      int64 `json:"extra_tiers"`
	// Fullest is the segment that will need another tier first, and FullestUsed how full its own are.
	Fullest     int     `json:"fullest_segment"`
	FullestUsed float64 `json:"fullest_segment_used"`
	// NeedsGrowth says that the file will soon have to be lengthened, which Go does not do beside
	// a JVM without the agent. See [compat.Map.Grow].
	NeedsGrowth bool `json:"needs_growth"`
}

// TableInfo describes a lock table.
type TableInfo struct {
	Owners int         `json:"owners"`
	Groups []GroupInfo `json:"groups"`
	// SideTable and DataFile are the paths of a side table, and of the file that has its
	// locks, such as one from [locktable.Embed]. Other tables have neither.
	SideTable string `json:"side_table,omitempty"`
	DataFile  string `json:"data_file,omitempty"`
}

// GroupInfo is a [locktable.Group] and its counters.
type GroupInfo struct {
	Name      string          `json:"name"`
	Locks     int             `json:"locks"`
	Fair      bool            `json:"fair"`
	Outsiders bool            `json:"outsiders"`
	Stats     locktable.Stats `json:"stats"`
}

// Inspect says what the file is, who uses it, and what state its locks are in. It
// watches them for the time of observation, or [DefaultObservation] if that is not
// positive, but returns as soon as each has been seen clear. It changes nothing.
func (f *File) Inspect(ctx context.Context, observation time.Duration) (*Report, error) {
	if err := f.refresh(); err != nil {
		return nil, err
	}
	observation = orDefault(observation)
	seen, err := f.site.Inspect(ctx, observation)
	if err != nil {
		return nil, err
	}
	f.readGroups()
	r := &Report{Path: f.path, Users: f.users(), Locks: f.findings(seen, observation), Agents: f.agents()}
	r.Stuck = slices.ContainsFunc(r.Locks, func(f Finding) bool { return f.Stuck })
	if f.site.Table != nil {
		r.Stats = (*locktable.Table)(f.site.Table).Stats()
	}
	if f.m == nil {
		r.Table = f.tableInfo(r.Stats)
	} else if r.Map, err = f.mapInfo(); err != nil {
		r.Damaged = errors.Is(err, compat.ErrDamaged)
		r.Warnings = append(r.Warnings, "not all entries could be counted: "+err.Error())
	}
	if f.site.Ignored != nil {
		r.Warnings = append(r.Warnings, "the side table is ignored: "+f.site.Ignored.Error())
	}
	if f.m != nil && !f.site.HasTable() && errors.Is(mapped.CheckUnclaimed(f.site.TablePath), mapped.ErrReplaced) {
		r.Warnings = append(r.Warnings, "the side table was deleted while processes still use it: "+
			"their holds look untracked, and nobody can open the map with tracking until they have closed it")
	}
	return r, nil
}

func orDefault(observation time.Duration) time.Duration {
	if observation <= 0 {
		return DefaultObservation
	}
	return observation
}

// mapInfo returns all that it could learn, and the first error.
func (f *File) mapInfo() (info *MapInfo, first error) {
	h := f.m.Header()
	info = &MapInfo{
		Version: h.Version, Segments: h.Segments, Checksums: h.Checksums, Replicated: h.Replicated,
		KeyClass: h.Key.Class, KeyForm: h.Key.Form, ValueClass: h.Value.Class, ValueForm: h.Value.Form,
	}
	if f.site.Table != nil {
		info.SideTable = f.site.TablePath
	}
	for i := range h.Segments {
		segment, err := f.m.Segment(i)
		if err != nil {
			return info, err
		}
		c, err := segment.Counters()
		info.Entries += c.Entries
		info.ExtraTiers += max(c.Tiers-1, 0)
		if first == nil {
			first = err
		}
	}
	if room, err := f.site.Map.Room(); first == nil && err == nil {
		info.Room = Room(room)
	}
	return info, first
}

func (f *File) tableInfo(stats map[string]locktable.Stats) *TableInfo {
	if f.site.Table == nil {
		return nil
	}
	info := &TableInfo{Owners: f.site.Table.Owners(), Groups: []GroupInfo{}}
	if words := f.site.Words.OS().Name(); words != f.site.TablePath {
		info.SideTable, info.DataFile = f.site.TablePath, words
	}
	for _, g := range (*locktable.Table)(f.site.Table).Config().Groups {
		info.Groups = append(info.Groups, GroupInfo{g.Name, g.Locks, g.Order == locktable.Fair, g.Outsiders, stats[g.Name]})
	}
	return info
}
