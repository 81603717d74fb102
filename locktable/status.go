package locktable

import (
	"time"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/rwulock"
)

// Stats are a group's counters, over all processes, since the file was created.
// An acquire that does not have to wait touches none of them.
type Stats struct {
	Contended uint64        `json:"contended"` // waits that have ended, in any way
	Slept     uint64        `json:"slept"`     // waits that went to sleep
	TimedOut  uint64        `json:"timed_out"` // waits ended by a limit or a context
	Waited    time.Duration `json:"waited_ns"` // the time of all that have ended
	Recovered uint64        `json:"recovered"` // times a lock was cleared of the dead
}

// Stats returns the counters by group name. Those of all locks by name are under "",
// once the table has had one.
func (t *Table) Stats() map[string]Stats {
	stats := map[string]Stats{}
	for name, s := range t.engine().Stats() {
		stats[name] = Stats(s)
	}
	return stats
}

// Status describes one lock.
type Status struct {
	Group        string
	Index        int
	State        rwulock.State
	Inconsistent bool    // see ErrInconsistent
	Holders      []Party // not outsiders, of whom only State tells
	Waiters      []Party // in the order of their turns
	// Suspects are what dead processes may have left in a word shared with
	// outsiders, and recovery does not undo. See [Table.Force]. There is at most
	// one for each mode, and one with no mode for a registered wait.
	Suspects []Party
	// Name is set for a lock by name. Its Group is then empty, and its Index means
	// nothing but to [Table.Force].
	Name string `json:",omitempty"`
}

// A Party is one hold of a lock, or one wait for it.
type Party struct {
	// PID is the process's id in its own PID namespace.
	PID int
	// Mode is what it holds or wants. It is zero for a wait that will end without a
	// hold, and Write for an upgrade.
	Mode rwulock.Mode
	// Dead means that its process has died. The next recovery will undo this hold or
	// wait, unless the Party is a suspect.
	Dead bool
}

// Status lists the locks that are held, waited for, marked or under suspicion. It
// changes nothing and stops nobody, so on a busy table its parts may be from
// slightly different moments.
func (t *Table) Status() (all []Status, err error) {
	listed, err := t.engine().Status()
	for _, s := range listed {
		all = append(all, Status{
			s.Group, s.Index, rwulock.State(s.State), s.Inconsistent, parties(s.Holders), parties(s.Waiters), parties(s.Suspects), s.Name,
		})
	}
	return all, named("status", err)
}

func parties(from []engine.Party) (to []Party) {
	for _, p := range from {
		to = append(to, Party(p))
	}
	return to
}
