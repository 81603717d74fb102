package rescue

import (
	"cmp"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/ledger"
	"github.com/seglock/seglock/internal/mapped"
)

// Who uses a file, which is what two of the proofs rest on.
//
// Each kind of user locks another part of it. A JVM locks all of it, and an untracked Go
// process nearly all. Tracked processes, JVMs with the agent and repairs lock one byte each.

// repairByte is locked by a repair, to keep Chronicle's recovery out. It would reset the words,
// and living holds would then pass for those that were seen.
var repairByte = mapped.Range{Start: 1<<60 - 1, Len: 1}

// canTestLocks is false where the only way to ask about a file lock is to take it.
const canTestLocks = runtime.GOOS == "linux" || runtime.GOOS == "darwin"

// FileLocked reports whether anyone but a repair has a file lock on the file.
func (s *Site) FileLocked() bool {
	if !canTestLocks {
		return false
	}
	locked, err := s.Words.LockedExcept(mapped.InUse(), repairByte.Start)
	return locked || err != nil
}

// InUseByLock is what is said of a file that is only known to be FileLocked.
const InUseByLock = "another process holds a file lock on it"

// whileUnused calls fn, and returns nil if the kernel proves that meanwhile nobody, however well
// hidden, had the file open or mapped for writing, or a file lock that a child has inherited.
func (s *Site) whileUnused(fn func()) error {
	lease, err := s.Words.Lease()
	if fn(); err != nil {
		return err
	}
	if s.FileLocked() || !lease.Held() {
		err = mapped.ErrInUse
	}
	return cmp.Or(err, lease.Release())
}

// explain says why a file is not proven unused. What can be seen makes the better report.
func (s *Site) explain(unproven error) string {
	others, _ := s.Words.Processes()
	switch i := slices.IndexFunc(others, func(p mapped.Process) bool { return p.Writable }); {
	case i >= 0:
		return fmt.Sprintf("process %d (%s) has it mapped", others[i].PID, others[i].Name)
	case s.FileLocked():
		return InUseByLock
	case s.Words.MappedHere():
		return "the calling process has it mapped"
	}
	return unproven.Error()
}

// collect unmaps the closed files that the calling process has dropped, if only they are in the
// way of a lease. They stay mapped while they are reachable, so that their holds can be released.
func (s *Site) collect() {
	// The unmapping follows a collection, in another goroutine.
	for pause := time.Millisecond; pause < 100*time.Millisecond && s.Words.Lingers() && !s.FileLocked(); pause *= 4 {
		runtime.GC()
		time.Sleep(pause)
	}
}

// Untracked names a user who keeps no records, if one can be seen.
func (s *Site) Untracked() string {
	others, _ := s.Words.Processes()
	for _, p := range others {
		tracked := slices.ContainsFunc(p.Companions, func(suffix string) bool {
			return !p.JVM && suffix == engine.SideSuffix || strings.HasPrefix(suffix, ledger.Suffix)
		})
		if s.ownWords() { // which its tracked users map too
			tracked = !p.JVM
		}
		if p.Writable && !tracked {
			return fmt.Sprintf("process %d (%s)", p.PID, p.Name)
		}
	}
	if ledgers, err := s.listLedgers(); err != nil || s.lockedByUntracked(ledgers) {
		return "a process that holds a file lock on it"
	}
	return ""
}

// ownWords reports whether the words lie in the table's own file.
func (s *Site) ownWords() bool { return s.Table != nil && !s.Table.Beside() }

func (s *Site) lockedByUntracked(ledgers []ledger.Ledger) bool {
	if !canTestLocks {
		return true
	}
	anywhere, known := mapped.InUse(), []int64{repairByte.Start}
	if s.ownWords() {
		anywhere.Len = repairByte.Start // the table's own locks lie beyond
	} else if s.Table != nil {
		known = append(known, s.Table.SideByte().Start)
	}
	for _, l := range ledgers {
		known = append(known, ledger.Byte(l.ID))
	}
	locked, err := s.Words.LockedExcept(anywhere, known...)
	return locked || err != nil
}

// Agents returns the ledgers of the JVMs that have the agent, living and dead.
func (s *Site) Agents() []ledger.Ledger {
	ledgers, _ := s.listLedgers() // none is the safe side
	return ledgers
}

// allTracked reports whether the agent is in use and nobody can be seen to break the rule that
// goes with it: every JVM has it, and every Go process is tracked.
// A glance leaves out the search of /proc, which is slow.
func (s *Site) allTracked(glance bool) bool {
	ledgers := s.Agents()
	return len(ledgers) > 0 && s.Ignored == nil && !s.lockedByUntracked(ledgers) && (glance || s.Untracked() == "")
}
