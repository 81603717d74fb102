package compat

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"runtime"
	"time"

	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

// What Verify and Repair need to look at a map's locks. A lock goes by its segment's
// index, or by GlobalSegment.

const exclusive = rwulock.State(word.Update | word.Write)

func (m *Map) wordOf(index int) *word.Word {
	if index == GlobalSegment {
		return wordAt(m.data.Mem, m.data.GlobalAt)
	}
	return wordAt(m.data.Mem, m.data.SegmentAt(index))
}

func (m *Map) stateOf(index int) rwulock.State {
	defer runtime.KeepAlive(m)
	return rwulock.State(m.wordOf(index).Load())
}

func (m *Map) allLocks() (locks []int) {
	for index := GlobalSegment; index < m.header.Segments; index++ {
		locks = append(locks, index)
	}
	return locks
}

// reopen opens for locking the file that view has open. It is tracked if the map has a
// side table, but makes none.
func reopen(ctx context.Context, path string, view *Map) (*Map, error) {
	side, err := locktable.SidePath(path)
	if err != nil {
		return nil, err
	}
	open := OpenTracked
	if _, err := os.Lstat(side); errors.Is(err, fs.ErrNotExist) {
		open = Open
	}
	m, err := open(ctx, path)
	if err != nil {
		return nil, err
	}
	if err := view.Check(); err != nil { // or this is another file
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

// A sighting is what was on a lock's word throughout an observation.
type sighting struct {
	first, last      rwulock.State
	hold             rwulock.State // the update or write lock
	readers, waiters int           // the fewest
	steady           bool          // the word never changed
	steadyReaders    bool          // nor did their number
	awaited          rwulock.State // the word that the caller was shown, until it is seen
	digest           uint64        // of the segment, where a repair has watched it
}

func sight(state rwulock.State) sighting {
	return sighting{
		first: state, last: state, hold: state & exclusive, readers: state.Readers(), waiters: state.Waiters(),
		steady: true, steadyReaders: true,
	}
}

func (s *sighting) add(state rwulock.State) {
	s.steady = s.steady && state == s.last
	s.steadyReaders = s.steadyReaders && state.Readers() == s.last.Readers()
	if state == s.awaited {
		s.awaited = 0
	}
	s.last, s.hold = state, s.hold&state
	s.readers, s.waiters = min(s.readers, state.Readers()), min(s.waiters, state.Waiters())
}

// stuck is a hint: the living, too, can stand still. But their readers and waits also
// overlap without end, so these count only if they do not change.
func (s *sighting) stuck() bool {
	return s.hold != 0 || s.steadyReaders && s.readers > 0 || s.steady && s.last != 0
}

// observe goes on with some sightings for a time, and deletes those that are not stuck.
func (m *Map) observe(ctx context.Context, seen map[int]*sighting, d time.Duration) error {
	defer runtime.KeepAlive(m)
	// So many looks at least, in case this process was the one that stood still.
	const looks = 20
	step := min(d/looks, time.Millisecond)
	for n, began := 0, time.Now(); ; n++ {
		// A look lasts a while, or the gaps between the holds of a loop would never be seen.
		for more, until := true, time.Now().Add(step/2); more; more = len(seen) > 0 && time.Now().Before(until) {
			maps.DeleteFunc(seen, func(index int, s *sighting) bool {
				w := m.wordOf(index)
				for range 1000 {
					if state := rwulock.State(w.Load()); state != s.last {
						s.add(state)
					}
				}
				return !s.stuck()
			})
		}
		if len(seen) == 0 || n >= looks && time.Since(began) >= d {
			return nil
		}
		if err := pause(ctx, step); err != nil {
			return err
		}
	}
}

func pause(ctx context.Context, d time.Duration) error {
	time.Sleep(d)
	return ctx.Err()
}
