package doctor

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

// State is a [rwulock.State] that JSON shows both whole and decoded.
type State struct{ rwulock.State }

// MarshalJSON returns an object of word (in hex), readers, update, write and waiters.
func (s State) MarshalJSON() ([]byte, error) {
	return fmt.Appendf(nil, `{"word":"%#x","readers":%d,"update":%t,"write":%t,"waiters":%d}`,
		s.bits(), s.Readers(), s.UpdateLocked(), s.WriteLocked(), s.Waiters()), nil
}

func (s State) bits() uint64 { return uint64(s.State) }

func stateOf(bits uint64) State { return State{rwulock.State(bits)} }

// Party is [locktable.Party], with names for JSON.
type Party struct {
	PID  int          `json:"pid"`
	Mode rwulock.Mode `json:"mode,omitzero"`
	Dead bool         `json:"dead"`
}

// Status is one lock at one moment. Its parties are those of [locktable.Status],
// so a JVM shows only in State.
type Status struct {
	LockID
	Name         string  `json:"name"` // such as "segment 27", "accounts[7]" or, for a lock by name, "alice"
	State        State   `json:"state"`
	Inconsistent bool    `json:"inconsistent,omitzero"`
	Holders      []Party `json:"holders,omitempty"`
	Waiters      []Party `json:"waiters,omitempty"`
	Suspects     []Party `json:"suspects,omitempty"`
}

const exclusive = word.Update | word.Write

var holdBits = [...]uint64{rwulock.Read: word.Reader, rwulock.Update: word.Update, rwulock.Write: word.Write}

// living returns the holds of the living tracked holders, as a word.
func (s Status) living() (bits uint64) {
	for _, p := range s.Holders {
		if !p.Dead && p.Mode == rwulock.Read {
			bits += word.Reader
		} else if !p.Dead {
			bits |= holdBits[p.Mode]
		}
	}
	return bits
}

func isDead(p Party) bool { return p.Dead }

// hasDead reports whether the table's next recovery has work on this lock.
func (s Status) hasDead() bool {
	return slices.ContainsFunc(s.Holders, isDead) || slices.ContainsFunc(s.Waiters, isDead)
}

// A sample has the locks that are held, waited for or marked.
type sample map[LockID]Status

func sortedLocks[V any](m map[LockID]V) []LockID {
	return slices.SortedFunc(maps.Keys(m), LockID.compare)
}

func (f *File) sample() (sample, error) {
	all := sample{}
	if f.table != nil {
		listed, err := f.table.Status()
		if err != nil {
			return nil, err
		}
		f.readGroups()
		for _, s := range listed {
			l := LockID{s.Group, s.Index}
			if s.Name != "" { // its index may be another name's in the next sample
				l = Named(s.Name)
			}
			all[l] = Status{l, f.name(l), State{s.State}, s.Inconsistent, parties(s.Holders), parties(s.Waiters), parties(s.Suspects)}
		}
	}
	if f.m == nil {
		return all, nil
	}
	// The words are read from the map itself, which does not depend on a side table.
	set := func(l LockID, state rwulock.State) {
		s := all[l]
		if state == 0 && len(s.Holders)+len(s.Waiters) == 0 {
			delete(all, l)
			return
		}
		s.LockID, s.Name, s.State = l, f.name(l), State{state}
		all[l] = s
	}
	set(globalLock, f.m.GlobalState())
	for i := range f.m.Header().Segments {
		segment, err := f.m.Segment(i)
		if err != nil {
			return nil, err
		}
		set(LockID{compat.SegmentGroup, i}, segment.State())
	}
	return all, nil
}

func parties(from []locktable.Party) (to []Party) {
	for _, p := range from {
		to = append(to, Party(p))
	}
	return to
}

// refresh begins each call that takes samples.
func (f *File) refresh() error {
	if err := f.check(); err != nil {
		return err
	}
	f.reopenSideTable()
	f.readGroups()
	return nil
}

// poll passes samples to fn, at least one, until it returns false or d is over.
func (f *File) poll(ctx context.Context, d time.Duration, fn func(sample) bool) error {
	for end := time.Now().Add(d); ; {
		began := time.Now()
		if err := f.check(); err != nil {
			return err
		}
		s, err := f.sample()
		if err != nil || !fn(s) || !began.Before(end) {
			return err
		}
		// Reading a word takes its cache line from those who use it, and there may be a
		// million: so seldom, and for no more than a tenth of the time.
		pause := max(2*time.Millisecond, 9*time.Since(began))
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(min(pause, time.Until(end))):
		}
	}
}
