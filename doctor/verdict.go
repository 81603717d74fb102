package doctor

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

// A Finding is a lock with a judgement. The wording of its texts may change.
type Finding struct {
	Status
	// Stuck means that the lock is not expected to come right by itself. A hold of a
	// living tracked process never is, nor that of a JVM with the agent. For any other it is
	// a guess, because the word cannot tell a dead holder from a slow one.
	Stuck bool `json:"stuck"`
	// Steady means that the word was the same in every sample.
	Steady  bool   `json:"steady"`
	Verdict string `json:"verdict"`
	Next    string `json:"next,omitempty"` // what to do about it
}

// An adviser puts verdicts into words.
type adviser struct {
	*File
	observed time.Duration
	inUse    func() bool // by any process that can be seen and could hold a lock
	several  bool        // locks have holds that only force can free
}

func (f *File) findings(r *rescue.Result, observed time.Duration) []Finding {
	a := adviser{File: f, observed: observed, several: r.MustChoose, inUse: sync.OnceValue(func() bool {
		u := f.users()
		return u.FileLocked || f.site.Words.MappedHere() || slices.ContainsFunc(u.Processes, func(p Process) bool { return p.Writable })
	})}
	all := []Finding{}
	for _, found := range r.Findings {
		all = append(all, a.finding(found))
	}
	return all
}

func (a adviser) finding(v rescue.Finding) Finding {
	f := Finding{Status: a.status(v.Status), Stuck: true, Steady: v.Steady}
	switch {
	case f.Group == "":
		f.Verdict = fmt.Sprintf("the word is %#x, which no lock can be: the table was overwritten", v.Word)
		f.Next = "close the table in every process, let the application repair its data, and delete the table"
	case !f.State.Valid():
		f.Verdict, f.Next = fmt.Sprintf("the word is %#x, which no lock can be: it was overwritten", v.Word), a.remedy(v)
	case v.HasDead() || v.Proof == rescue.Counted:
		f.Verdict, f.Next = "left behind: "+cmp.Or(describeDead(f.Status), describeParts(v.Stuck)+" of a dead process"), "run "+a.command("")
	case v.Stuck != 0:
		f.Verdict, f.Next = a.stuck(v), a.remedy(v)
	case v.Marked:
		f.Verdict = "marked inconsistent, so every acquire fails: a process died while it could write, " +
			"or the table was in use when it was copied or the machine went down"
		f.Next = "let the application repair the data under this lock; or, if you know the data to be whole, " +
			"clear the mark: " + a.force(f.LockID, 0)
		if f.IsNamed() {
			f.Next = "if this is a job's lock, the next `seglock run` clears the mark; otherwise " + f.Next
		}
	default:
		f.Stuck, f.Verdict = false, a.inOrder(v, f.Status)
	}
	return f
}

func (a adviser) stuck(v rescue.Finding) string {
	text := describeWord(v.Floor)
	if v.Floor&word.Holds == 0 {
		text += ", the lock is free"
	}
	switch {
	case v.Proof == rescue.Offline:
	case v.Steady:
		text += ", unchanged for " + seconds(a.observed)
	default:
		text += fmt.Sprintf(", throughout %s while others came and went", seconds(a.observed))
	}
	// Waits behind a hold are not what is in the way.
	culprit := cmp.Or(v.Stuck&word.Holds, v.Stuck)
	switch i := slices.IndexFunc(v.Suspects, func(p engine.Party) bool { return rescue.PartOf(p)&culprit != 0 }); {
	case i >= 0 && (v.Proof != "" || !a.inUse()):
		return text + fmt.Sprintf(": process %d died and may have left this", v.Suspects[i].PID)
	case i >= 0:
		return text + fmt.Sprintf(": process %d died and may have left this, or else it is a JVM's, living or dead", v.Suspects[i].PID)
	case v.Proof == rescue.Offline:
		return text + ": its process is dead, since nobody has the file open for writing"
	case !a.inUse():
		return text + ": its process probably died, since none is seen to use the file"
	case v.Floor&word.Holds == 0:
		return text + ": its process probably died"
	}
	return text + ": its process probably died, or is stopped or slow"
}

// howToTell is the advice on finding out whether a JVM that holds a lock is alive.
const howToTell = ". Its holder may be alive and waiting for another stuck lock: a thread dump (jcmd PID Thread.print) then shows " +
	"a thread that spins in BigSegmentHeader from within forEachEntry or another context"

func (a adviser) remedy(v rescue.Finding) string {
	_, ofMap := a.site.Segment(v.ID)
	force := a.force(LockID(v.ID), v.Floor)
	wrote := v.Stuck&word.Exclusive != 0 || !word.Valid(v.Word)
	switch {
	case v.Take != 0:
		return "run " + a.command("")
	case !v.Outsiders:
		return "the table knows of no such holder, so something else has written to the file: " + force
	case wrote && ofMap && !a.site.Mendable(v.ID):
		return "the data may be half written: close the map in every process, copy the file first, and run Chronicle's own recovery " +
			"(recoverPersistedTo), which can lose data, even every entry, so compare the number of entries before and after; " +
			"or, if the holder wrote nothing, " + force
	case v.Left == rescue.Unmended:
		return "its holder is dead, and the data may be half written: let the application repair that; or, if you know it to be whole, " + force
	}
	has := "holds"
	if v.Floor&word.Holds == 0 {
		has = "waits for"
	}
	force = "make sure that no living JVM or other untracked process " + has + " this lock, " + force
	if a.several && v.Floor&word.Holds != 0 {
		force += howToTell
	}
	switch {
	case a.site.Words.CanLease() != nil || wrote && !ofMap:
		return force
	case !a.inUse():
		return "as the file's owner or root, run " + a.command("")
	}
	return "close the file in every process and, as its owner or root, run " + a.command("") + ". If it must stay open, " + force
}

func (a adviser) inOrder(v rescue.Finding, s Status) string {
	text := describeWord(v.Word)
	if living := slices.DeleteFunc(slices.Clone(s.Holders), func(p Party) bool { return p.Dead }); len(living) > 0 {
		text += "; held by living " + describePIDs(living)
	}
	if len(s.Waiters) > 0 {
		text += "; awaited by " + describePIDs(s.Waiters)
	}
	switch {
	case v.Floor == 0:
		return "in use: " + text
	case !v.Steady:
		return fmt.Sprintf("busy, and never seen clear in %s: %s", seconds(a.observed), text)
	}
	return fmt.Sprintf("%s; unchanged for %s", text, seconds(a.observed))
}

func (a adviser) command(options string) string {
	path := a.path
	if strings.HasPrefix(path, "-") {
		path = "./" + path
	}
	if a.isWord() {
		options += fmt.Sprintf("--offset %d ", a.groups[0].Offset)
	}
	return "`seglock repair " + options + shellWord(path) + "`"
}

// force is for a lock whose word is to be as shown, unless that is zero.
func (a adviser) force(l LockID, shown uint64) string {
	options := "--force "
	if !a.isWord() {
		options += a.options(l) + " "
	}
	if shown != 0 {
		options += fmt.Sprintf("--word %#x ", shown)
	}
	return "copy the file first and run " + a.command(options) + ", which can lose data if a holder is alive or left it half written"
}

// options returns those with which the command chooses l, and no other lock.
func (a adviser) options(l LockID) string {
	name := a.name(l)
	unprintable := func(r rune) bool { return r == '`' || r == utf8.RuneError || !strconv.IsPrint(r) }
	switch {
	case l.IsNamed() && strings.ContainsFunc(name, unprintable):
		return fmt.Sprintf("--by-name --hex --name %x", name)
	case l.IsNamed() && a.meansGroup(name):
		return "--by-name --name " + shellWord(name)
	case a.isSegment(l):
		return fmt.Sprint("--index ", l.Index)
	case a.m != nil && l == globalLock:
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

// partsOf lists what a word has, such as "the update lock" and "2 read locks", with a verb for each.
func partsOf(bits uint64) (parts, verbs []string) {
	s := rwulock.State(bits)
	add := func(n int, one, many, participle string) {
		if n == 1 {
			parts, verbs = append(parts, one), append(verbs, " is "+participle)
		} else if n > 1 {
			parts, verbs = append(parts, fmt.Sprint(n, " ", many)), append(verbs, " are "+participle)
		}
	}
	add(int(bits/word.Write&1), "the write lock", "", "held")
	add(int(bits/word.Update&1), "the update lock", "", "held")
	add(s.Readers(), "a read lock", "read locks", "held")
	add(s.Waiters(), "a waiter", "waiters", "registered")
	return parts, verbs
}

// describeWord is a clause, such as "a read lock is held, 2 waiters are registered".
func describeWord(bits uint64) string {
	parts, verbs := partsOf(bits)
	for i := range parts {
		parts[i] += verbs[i]
	}
	return cmp.Or(strings.Join(parts, ", "), "the lock is free")
}

// describeParts is a list of things, such as "the update lock, 2 read locks".
func describeParts(bits uint64) string {
	if !word.Valid(bits) {
		return fmt.Sprintf("the impossible word %#x", bits)
	}
	parts, _ := partsOf(bits)
	return strings.Join(parts, ", ")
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
