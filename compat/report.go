package compat

import (
	"slices"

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
	// Restorable counts those of the lost whose key and value were saved, and not only raw bytes.
	Restorable int `json:"restorable,omitempty"`
	// Unchecked is as in [Verification]. After a dead writer one of these may be half written.
	Unchecked int64  `json:"unchecked"`
	Left      Reason `json:"left,omitempty"` // empty if the repair is complete
	Why       string `json:"why,omitempty"`  // Left in words, which may change
}

func (l *LockRepair) leave(reason Reason, why string) { l.Left, l.Why = reason, why }

func (l *LockRepair) leaveChanged() { l.leave(LeftChanged, "the word has just changed") }

func (l *LockRepair) leaveToTheLiving() { l.leave(LeftHeld, "a living tracked process holds it") }

// A Proof is why a holder counts as dead.
type Proof string

// The proofs.
const (
	ProofOffline Proof = "offline" // nobody had the file open for writing
	ProofTracked Proof = "tracked" // the side table shows its death
	ProofForced  Proof = "forced"  // the caller said so
)

// A Reason is why a repair left a lock, or a fault. More may be added.
type Reason string

// The reasons.
const (
	LeftUnproven Reason = "unproven" // it needs [RepairOptions.Force]
	LeftHeld     Reason = "held"     // someone who may be alive holds or wants a lock
	LeftChanged  Reason = "changed"  // the word is not as it was shown or seen, or the entries are not
	LeftBlocked  Reason = "blocked"  // its holder may be waiting for another stuck lock
	LeftLossy    Reason = "lossy"    // it needs [RepairOptions.DropDamaged]
	LeftDamaged  Reason = "damaged"  // the damage is beyond repair
	LeftFailed   Reason = "failed"   // an error stopped the repair
)
