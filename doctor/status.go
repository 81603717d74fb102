package doctor

import (
	"fmt"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/internal/word"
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

// Status is one lock at one moment. Its parties are those of [locktable.Status], and the JVMs
// that have the agent. Any other JVM shows only in State.
type Status struct {
	LockID
	Name         string  `json:"name"` // such as "segment 27", "accounts[7]" or, for a lock by name, "alice"
	State        State   `json:"state"`
	Inconsistent bool    `json:"inconsistent,omitzero"`
	Holders      []Party `json:"holders,omitempty"`
	Waiters      []Party `json:"waiters,omitempty"`
	Suspects     []Party `json:"suspects,omitempty"`
}

func (f *File) status(s rescue.Status) Status {
	l := LockID(s.ID)
	status := Status{l, f.name(l), stateOf(s.Word), s.Marked, parties(s.Holders), parties(s.Waiters), parties(s.Suspects)}
	for _, jvm := range s.JVMs {
		// A count is an upper bound, and lasts longer than most holds.
		has := word.Min(jvm.Bits, s.Word)
		for mode := rwulock.Read; mode <= rwulock.Write; mode++ {
			if word.Min(has, word.HoldOf(mode)) != 0 {
				status.Holders = append(status.Holders, Party{jvm.PID, mode, jvm.Dead})
			}
		}
		if has&word.Waiters != 0 {
			status.Waiters = append(status.Waiters, Party{jvm.PID, rwulock.Write, jvm.Dead})
		}
	}
	return status
}

func parties(from []engine.Party) (to []Party) {
	for _, p := range from {
		to = append(to, Party(p))
	}
	return to
}
