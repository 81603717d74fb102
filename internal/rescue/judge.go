package rescue

import "github.com/seglock/seglock/internal/word"

// Evidence is all that is known of one lock. Parts of its word are given as their bits.
type Evidence struct {
	Word    uint64
	Living  uint64 // the most that the living who keep records have
	Claimed uint64 // the most that the records of the dead say they left
	Stayed  uint64 // what has outlasted an observation, which is only a hint
	Marked  bool

	// The proofs.
	Offline    bool // nobody had the file open when the word was read
	Orphaned   bool // the update or write lock is a dead tracked process's
	AllTracked bool // every user keeps records, as far as can be seen

	// The caller's wishes and means.
	Forced     bool // it says that whatever has stayed is the dead's
	Changed    bool // it was shown another word
	MustChoose bool // several locks have holds that stayed, whose holders may be waiting for each other
	Mendable   bool // it can mend what the lock guards
}

// A Proof is why a holder counts as dead. Package compat documents them.
type Proof string

// The proofs.
const (
	Offline Proof = "offline"
	Tracked Proof = "tracked"
	Counted Proof = "counted"
	Forced  Proof = "forced"
)

// A Reason is why something is left. Package compat documents them.
type Reason string

// The reasons.
const (
	Unproven Reason = "unproven"
	Held     Reason = "held"
	Changed  Reason = "changed"
	Blocked  Reason = "blocked"
	Unmended Reason = "unmended"
	Lossy    Reason = "lossy"
	Damaged  Reason = "damaged"
	Failed   Reason = "failed"
)

// A Verdict says whether a lock is stuck, and what may be done about it now.
type Verdict struct {
	Stuck  uint64 // the part of the word that is not expected to go by itself
	Proof  Proof  // that it is the dead's
	Take   uint64 // what of it may be taken
	Unmark bool
	Left   Reason // why nothing may be done, if the lock is stuck or marked
}

// Judge is the one place that decides.
func Judge(e Evidence) (v Verdict) {
	// Only what the living do not account for can ever be taken.
	excess := word.Minus(e.Word, e.Living)
	switch claimed := word.Min(excess, e.Claimed); {
	case !word.Valid(e.Word) && e.Offline:
		v.Stuck, v.Proof = e.Word, Offline
	case !word.Valid(e.Word):
		v.Stuck = e.Word
	case e.Offline && excess != 0:
		v.Stuck, v.Proof = excess, Offline
	case e.AllTracked && claimed != 0:
		v.Stuck, v.Proof = claimed, Counted
	case e.Orphaned && excess&word.Exclusive != 0:
		v.Stuck, v.Proof = excess&word.Exclusive, Tracked
	default:
		v.Stuck = word.Min(excess, e.Stayed)
	}
	switch {
	case v.Stuck == 0 && !e.Marked:
	case e.Changed:
		v.Left = Changed
	case v.Proof != "" && (e.Mendable || e.Forced):
		v.Take, v.Unmark = v.Stuck, e.Marked && e.Forced
	case v.Proof != "":
		// Whoever got in would see data that may be half written.
		if word.Valid(e.Word) {
			v.Take = v.Stuck &^ word.Exclusive
		}
		if v.Take == 0 {
			v.Left = Unmended
		}
	case v.Stuck == 0: // it is only marked
		if v.Unmark = e.Forced || e.Mendable; !v.Unmark {
			v.Left = Unmended
		}
	case !e.Forced:
		v.Left = Unproven
	case e.MustChoose:
		v.Left = Blocked
	default:
		if v.Take = v.Stuck &^ queued(e.Word, e.Stayed); v.Take == 0 {
			v.Left = Held
		} else {
			v.Proof, v.Unmark = Forced, e.Marked
		}
	}
	return v
}

// queued returns the parts of a word that would be no different if their processes were
// alive, because a hold stays in their way. If they are dead, they are stuck in the next round.
func queued(state, stayed uint64) uint64 {
	switch {
	case !word.Valid(state) || stayed&word.Holds == 0:
		return 0
	case upgrading(state):
		return word.Waiters | word.Update
	}
	return word.Waiters
}
