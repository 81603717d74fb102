package compat

import (
	"slices"

	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/rwulock"
)

// A RepairReport is what a repair did, or would do.
type RepairReport struct {
	DryRun bool         `json:"dry_run"`
	Locks  []LockRepair `json:"locks"`
	// Saved is the file of the removed entries, if there are any. See [Map.Restore].
	Saved string `json:"saved,omitempty"`
	// InUse says why it is not proven that nobody has the file open, if that mattered.
	InUse string `json:"in_use,omitempty"`
}

// Complete reports whether nothing was left.
func (r *RepairReport) Complete() bool {
	return !slices.ContainsFunc(r.Locks, func(l LockRepair) bool { return l.Left != "" })
}

// A LockRepair is the part of a repair that concerns one lock and what it guards.
type LockRepair struct {
	Segment int           `json:"segment"`          // or GlobalSegment
	State   rwulock.State `json:"word"`             // as it was found
	Proof   Proof         `json:"proof,omitempty"`  // empty if there is none, or the lock was not held
	Faults  []Fault       `json:"faults,omitempty"` // found, and mended unless Left
	Removed int           `json:"removed"`          // entries, which may be second copies
	Lost    int           `json:"lost"`             // those of them whose key is now absent
	// Unchecked is as in [Verification]. After a dead writer one of these may be half written.
	Unchecked int64  `json:"unchecked"`
	Left      Reason `json:"left,omitempty"` // empty if the repair is complete
	Why       string `json:"why,omitempty"`  // Left in words, which may change
	// Restorable counts those of the lost whose key and value were saved, and not only raw bytes.
	Restorable int `json:"restorable,omitempty"`
	// Doubtful are the keys of the entries that stay after a dead writer although their checksums
	// were wrong. In a map without checksums every entry is in doubt, and none is listed.
	Doubtful [][]byte `json:"doubtful,omitempty"`
}

func reportOf(site *rescue.Site, r *rescue.Result, dryRun bool) *RepairReport {
	report := &RepairReport{DryRun: dryRun, Locks: []LockRepair{}, Saved: r.Saved}
	for _, o := range r.Outcomes {
		segment, _ := site.Segment(o.ID)
		report.Locks = append(report.Locks, LockRepair{
			Segment: segment, State: rwulock.State(o.Word), Proof: Proof(o.Proof), Faults: faultsOf(segment, o.Faults),
			Removed: o.Removed, Lost: o.Lost, Restorable: o.Restorable, Unchecked: o.Unchecked, Doubtful: o.Doubtful,
			Left: Reason(o.Left), Why: o.Why,
		})
		if o.Left == rescue.Unproven || o.Left == rescue.Blocked {
			report.InUse = r.InUse
		}
	}
	return report
}

// A Proof is why a holder counts as dead.
type Proof string

// The proofs. More may be added.
const (
	// ProofOffline is the kernel's word that nobody, not even the caller, had the file open for
	// writing. Linux gives that to the file's owner or root, but not on an overlay or FUSE.
	ProofOffline Proof = "offline"
	// ProofTracked is the record of a dead process in the side table. Chronicle's recovery may
	// reset the locks, so some tracked process or watcher must have had the map open ever since
	// the death. There is no record of a step that was killed between the word and the table.
	ProofTracked Proof = "tracked"
	// ProofForced is the caller's word.
	ProofForced Proof = "forced"
	// ProofCounted is a count of what all living users hold, which a dead one's record shows to be
	// less than the word has. It needs the agent in every JVM, and [OpenTracked] in every Go process.
	ProofCounted Proof = "counted"
)

// A Reason is why a repair left a lock, or a fault. More may be added.
type Reason string

// The reasons.
const (
	LeftUnproven Reason = "unproven" // it needs [RepairOptions.Force]
	LeftHeld     Reason = "held"     // someone who may be alive holds or wants a lock
	LeftChanged  Reason = "changed"  // the word is not as it was shown or seen, or the entries are not
	LeftBlocked  Reason = "blocked"  // its holder may be waiting for another stuck lock, so Force needs a choice
	LeftLossy    Reason = "lossy"    // it needs [RepairOptions.DropDamaged]
	LeftDamaged  Reason = "damaged"  // the damage is beyond repair
	LeftFailed   Reason = "failed"   // an error stopped the repair
)
