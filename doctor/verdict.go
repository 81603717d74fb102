package doctor

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

// A Finding is a lock with a judgement. The wording of its texts may change.
type Finding struct {
	Status
	// Stuck means that the lock is not expected to come right by itself. A hold of a
	// living tracked process never is. For a JVM or any other untracked process it is
	// a guess, because the word cannot tell a dead holder from a slow one.
	Stuck bool `json:"stuck"`
	// Steady means that the word was the same in every sample.
	Steady  bool   `json:"steady"`
	Verdict string `json:"verdict"`
	Next    string `json:"next,omitempty"` // what to do about it
}

// A judge puts traces into words.
type judge struct {
	*File
	observed time.Duration
	inUse    bool // by any process that could hold a lock
}

func (j judge) findings(traces map[LockID]*trace) []Finding {
	all := []Finding{}
	for _, l := range sortedLocks(traces) {
		all = append(all, j.finding(traces[l]))
	}
	return all
}

func (j judge) finding(t *trace) Finding {
	s := t.last
	f := Finding{Status: s, Stuck: true, Steady: !t.changed}
	switch {
	case s.Group == "":
		f.Verdict = fmt.Sprintf("the word is %#x, which no lock can be: the table was overwritten", s.State.bits())
		f.Next = "close the table in every process, let the application repair its data, and delete the table"
	case !s.State.Valid() && j.mendable(s.LockID):
		f.Verdict = fmt.Sprintf("the word is %#x, which no lock can be: it was overwritten", s.State.bits())
		f.Next = j.mend(s.LockID, s.State.bits())
	case !s.State.Valid():
		f.Verdict = fmt.Sprintf("the word is %#x, which no lock can be: it was overwritten", s.State.bits())
		f.Next = j.repair() + "; or, to reset the word alone, " + j.force(s.LockID, s.State.bits())
	case s.hasDead():
		f.Verdict, f.Next = "left behind: "+describeDead(s), "run "+j.command("")
	case s.Inconsistent:
		f.Verdict = "marked inconsistent, so every acquire fails: a process died while it could write, " +
			"or the table was in use when it was copied or the machine went down"
		f.Next = "let the application repair the data under this lock; or, if you know the data to be whole, " +
			"clear the mark: " + j.force(s.LockID, s.State.bits())
		if s.IsNamed() {
			f.Next = "if this is a job's lock, the next `seglock run` clears the mark; otherwise " + f.Next
		}
	case t.stuckHold() || t.stuckWait():
		f.Verdict, f.Next = j.stuck(t), j.remedy(t)
	default:
		f.Stuck, f.Verdict = false, j.inOrder(t)
	}
	return f
}

func (j judge) stuck(t *trace) string {
	text := describeWord(t.floor)
	if t.floor&word.Holds == 0 {
		text += ", the lock is free"
	}
	if t.changed {
		text += fmt.Sprintf(", throughout %s while others came and went", seconds(j.observed))
	} else {
		text += ", unchanged for " + seconds(j.observed)
	}
	suspects := slices.DeleteFunc(slices.Clone(t.last.Suspects), func(p Party) bool {
		if t.floor&word.Holds == 0 {
			return !isWait(p)
		}
		return t.floor&[...]uint64{0, word.Readers, word.Update, word.Write}[p.Mode] == 0
	})
	switch {
	case len(suspects) > 0:
		return text + fmt.Sprintf(": process %d died and may have left this", suspects[0].PID)
	case !j.inUse:
		return text + ": its process probably died, since none is seen to use the file"
	case t.floor&word.Holds == 0:
		return text + ": its process probably died"
	}
	return text + ": its process probably died, or is stopped or slow"
}

func (j judge) remedy(t *trace) string {
	s := t.last
	force := j.force(s.LockID, t.floor)
	if j.inUse && j.hasOutsiders(s.LockID) {
		has := "holds this lock"
		if upgrading(s.State.bits()) {
			has = "holds a read lock here"
		} else if t.floor&word.Holds == 0 {
			has = "waits for this lock"
		}
		force = "make sure that no living JVM or other untracked process " + has + ", " + force
	}
	switch {
	case !j.hasOutsiders(s.LockID):
		return "the table knows of no such holder, so something else has written to the file: " + force
	case j.inUse && upgrading(s.State.bits()):
		return "the update lock and the wait may be those of a living JVM that a dead reader holds up, so only the read locks will be taken: " + force
	case t.floor&^s.living()&exclusive != 0 && j.mendable(s.LockID):
		return "the data may be half written: " + j.mend(s.LockID, t.floor)
	case t.floor&^s.living()&exclusive != 0:
		return "the data may be half written: " + j.repair() +
			"; or, if the holder wrote nothing (like seglock's dump and snapshot), " + force
	case j.words.CanLease() != nil:
		return "if its process is dead, " + force
	case !j.inUse:
		return "as the file's owner or root, run " + j.command("")
	}
	return "close the file in every process and, as its owner or root, run " + j.command("") + "; or, if it must stay open, " + force
}

// mendable reports whether l guards part of a map that a repair can change.
func (j judge) mendable(l LockID) bool {
	if j.m == nil || j.m.Header().Replicated || l != globalLock && !j.isSegment(l) {
		return false
	}
	for _, err := range j.m.SegmentFor(nil).Peek() {
		return !errors.Is(err, errors.ErrUnsupported)
	}
	return true
}

func (j judge) mend(l LockID, bits uint64) string {
	repair := func(command string) string {
		return strings.Replace(command, "`seglock recover ", "`seglock repair ", 1)
	}
	if !j.inUse && j.words.CanLease() == nil {
		return "as the file's owner or root, run " + repair(j.command(""))
	}
	return "run " + repair(j.command("")) + ", which acts if the holder is proven dead; otherwise make sure that " +
		"no living JVM or other untracked process holds this lock, " + strings.Replace(repair(j.force(l, bits)), " or left it half written", "", 1)
}

func (j judge) repair() string {
	if j.m != nil {
		return "close the map in every process, copy the file first, and run Chronicle's own recovery (recoverPersistedTo), " +
			"which can lose data, even every entry, so compare the number of entries before and after"
	}
	return "let the application repair its data"
}

func (j judge) inOrder(t *trace) string {
	s := t.last
	text := describeWord(s.State.bits())
	if len(s.Holders) > 0 {
		text += "; held by living " + describePIDs(s.Holders)
	}
	if len(s.Waiters) > 0 {
		text += "; awaited by " + describePIDs(s.Waiters)
	}
	switch {
	case t.floor == 0:
		return "in use: " + text
	case t.changed:
		return fmt.Sprintf("busy, and never seen clear in %s: %s", seconds(j.observed), text)
	}
	return fmt.Sprintf("%s; unchanged for %s", text, seconds(j.observed))
}

func (j judge) command(options string) string {
	path := j.path
	if strings.HasPrefix(path, "-") {
		path = "./" + path
	}
	return "`seglock recover " + options + shellWord(path) + "`"
}

func (j judge) force(l LockID, bits uint64) string {
	return "copy the file first and run " + j.command(fmt.Sprintf("--force %s --word %#x ", j.options(l), bits)) +
		", which can lose data if a holder is alive or left it half written"
}

// options returns those with which the command chooses l, and no other lock.
func (j judge) options(l LockID) string {
	name := j.name(l)
	unprintable := func(r rune) bool { return r == '`' || r == utf8.RuneError || !strconv.IsPrint(r) }
	switch {
	case l.IsNamed() && strings.ContainsFunc(name, unprintable):
		return fmt.Sprintf("--by-name --hex --name %x", name)
	case l.IsNamed() && j.meansGroup(name):
		return "--by-name --name " + shellWord(name)
	case j.isSegment(l):
		return fmt.Sprint("--index ", l.Index)
	case j.m != nil && l == globalLock:
		return "--name " + GlobalGroup
	}
	return "--name " + shellWord(name)
}

var plainWord = regexp.MustCompile(`^[\w./:@%+,-]+$`)

func shellWord(s string) string {
	if plainWord.MatchString(s) {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}

func seconds(d time.Duration) string { return fmt.Sprintf("%g s", d.Seconds()) }

// describeWord is a clause, such as "a read lock is held, 2 waiters are registered".
func describeWord(bits uint64) string {
	s := rwulock.State(bits)
	var parts []string
	add := func(n int, one, many string) {
		if n == 1 {
			parts = append(parts, one)
		} else if n > 1 {
			parts = append(parts, fmt.Sprint(n, " ", many))
		}
	}
	if s.WriteLocked() {
		parts = append(parts, "the write lock is held")
	}
	if s.UpdateLocked() {
		parts = append(parts, "the update lock is held")
	}
	add(s.Readers(), "a read lock is held", "read locks are held")
	add(s.Waiters(), "a waiter is registered", "waiters are registered")
	if parts == nil {
		return "the lock is free"
	}
	return strings.Join(parts, ", ")
}

// describeParts is a list of things, such as "the update lock, 2 read locks".
func describeParts(bits uint64) string {
	if !word.Valid(bits) {
		return fmt.Sprintf("the impossible word %#x", bits)
	}
	return strings.NewReplacer(" is held", "", " are held", "", " is registered", "", " are registered", "").Replace(describeWord(bits))
}

func describeDead(s Status) string {
	var parts []string
	for _, p := range s.Holders {
		if p.Dead {
			parts = append(parts, fmt.Sprintf("the %v lock of dead process %d", p.Mode, p.PID))
		}
	}
	for _, p := range s.Waiters {
		if p.Dead {
			parts = append(parts, fmt.Sprintf("the wait of dead process %d", p.PID))
		}
	}
	slices.Sort(parts)
	return strings.Join(slices.Compact(parts), ", ")
}

func describePIDs(parties []Party) string {
	var pids []string
	for _, p := range parties {
		if pid := fmt.Sprint(p.PID); !slices.Contains(pids, pid) {
			pids = append(pids, pid)
		}
	}
	if len(pids) == 1 {
		return "process " + pids[0]
	}
	return "processes " + strings.Join(pids, ", ")
}
