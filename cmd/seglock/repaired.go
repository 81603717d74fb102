package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/seglock/seglock/compat"
)

// The report of a map's repair.

func (a *app) printRepair(keys column, r *compat.RepairReport, all bool) error {
	if a.json {
		return a.stdout.json(r)
	}
	p, left := a.stdout, 0
	for _, l := range r.Locks {
		name := lockName(l.Segment)
		switch {
		case l.Left != "":
			left++
			p.line("%s: left alone: %s%s", name, l.Why, when(l.State != 0, " ("+l.State.String()+")"))
		case l.Proof == "":
			p.line("%s: %s", name, tense(r, "mended", "would mend"))
		default:
			p.line("%s: %s (%v), %s", name, tense(r, "released", "would release"), l.State, map[compat.Proof]string{
				compat.ProofOffline: "since nobody had the file open", compat.ProofTracked: "since its tracked holder is dead",
				compat.ProofCounted: "since its holder is dead, and no living one has it", compat.ProofForced: "by force",
			}[l.Proof])
		}
		if l.Left == compat.LeftLossy {
			p.line("  --drop-damaged saves and removes them, and --keep-doubtful keeps those whose checksums alone are wrong.")
		}
		if l.Segment == compat.GlobalSegment && l.Left == "" && l.Proof != "" {
			p.line("  %s every segment too, since a JVM's put that gives up on this lock can cost an entry.", tense(r, "Examined", "Would examine"))
		}
		for _, fault := range l.Faults {
			p.line("  %s", describeFault(keys, fault))
		}
		if l.Removed > 0 {
			p.line("  %s %s, and with that %s.", tense(r, "Removed", "Would remove"), count(l.Removed, "entry", "entries"), count(l.Lost, "key", "keys"))
		}
		if l.Left == "" && len(l.Doubtful) > 0 {
			p.line("  No checksum vouches for %s, which may be half written: %s.", count(len(l.Doubtful), "entry", "entries"), listKeys(keys, l.Doubtful))
		} else if l.Left == "" && l.Unchecked > 0 && l.State.WriteLocked() {
			p.line("  The map has no checksums, so any of the %s here may be half written.", count(l.Unchecked, "entry", "entries"))
		}
	}
	if r.Saved != "" {
		p.line("What was removed is in %s.%s", r.Saved, when(slices.ContainsFunc(r.Locks, func(l compat.LockRepair) bool { return l.Restorable > 0 }),
			" `seglock put --restore` puts back the keys that were lost with a whole value."))
	}
	if slices.ContainsFunc(r.Locks, func(l compat.LockRepair) bool { return l.Left == compat.LeftBlocked }) {
		p.line("--force does not choose among locks while the file is in use: %s.", r.InUse)
		p.line("  The safe way: stop the JVMs and whatever else has the file open, and repair again. The kernel then proves who is dead.")
		p.line("  Otherwise take a thread dump of each living JVM (jcmd PID Thread.print). A thread that spins in BigSegmentHeader from within")
		p.line("  forEachEntry or another context holds one of these locks, and waits for another. If there is none, add --every-lock.")
		p.line("  If there is, choose the lock that it waits for with --key, --index or --name global.")
	} else if r.InUse != "" {
		p.line("The file may be in use: %s. If you are sure that those holders are dead, copy the file and then add --force.", r.InUse)
	}
	switch {
	case left > 0:
		p.line("NOT REPAIRED: %s %s.", count(left, "lock", "locks"), tense(r, "left", "would be left"))
	case len(r.Locks) == 0:
		p.line("Nothing to do.%s", when(!all, " Without --all only what a stuck lock guards is examined."))
	}
	if r.DryRun {
		p.line("This was a dry run: nothing was changed.")
	}
	return nil
}

func tense(r *compat.RepairReport, done, planned string) string {
	if r.DryRun {
		return planned
	}
	return done
}

func listKeys(keys column, all [][]byte) string {
	const most = 100
	var names []string
	for _, key := range all[:min(len(all), most)] {
		names = append(names, fmt.Sprintf("key %.100s", keys.show(key).plain()))
	}
	return strings.Join(names, ", ") + when(len(all) > most, ", and more, which --json lists")
}
