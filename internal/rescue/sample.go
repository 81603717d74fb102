package rescue

import (
	"slices"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/ledger"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

// A Status is one lock at one moment.
type Status struct {
	ID
	Word                       uint64
	Outsiders                  bool // may use it
	Marked, Orphaned           bool
	Holders, Waiters, Suspects []engine.Party
	JVMs                       []ledger.Share
	listedAt                   int // the index that the table has for it
}

// A Sample has the locks that are held, waited for or marked.
type Sample map[ID]Status

// Sample looks at all locks once.
func (s *Site) Sample() (Sample, error) {
	var lines []int // of a map's words that are not clear, as ledgers number them
	for segment := -1; s.Map != nil && segment < s.Map.Segments; segment++ {
		if s.mapWord(segment) != 0 {
			lines = append(lines, segment+1)
		}
	}
	list := s.listLedgers
	if lines == nil {
		list = func() ([]ledger.Ledger, error) { return nil, nil }
	}
	ledgers, err := list()
	if err != nil {
		return nil, err
	}
	count := ledger.Begin(ledgers, lines)
	all, err := s.sampleTable()
	if err != nil {
		return nil, err
	}
	// The words are read from the map itself, which does not depend on a side table.
	set := func(id ID, state uint64) {
		l := all[id]
		l.ID, l.Word, l.Outsiders, l.listedAt = id, state, true, id.Index
		if all[id] = l; state == 0 && len(l.Holders)+len(l.Waiters) == 0 {
			delete(all, id)
		}
	}
	if s.plain != nil {
		set(ID{Group: WordGroup}, s.plain.Load())
	}
	for id := range all {
		if segment, ok := s.Segment(id); ok && !slices.Contains(lines, segment+1) {
			set(id, 0)
		}
	}
	for _, line := range lines {
		set(SegmentID(line-1), s.mapWord(line-1))
	}
	if ledgers, err = list(); err != nil {
		return nil, err
	}
	for line, shares := range count.End(ledgers) {
		if l, ok := all[SegmentID(line-1)]; ok {
			l.JVMs = shares
			all[l.ID] = l
		}
	}
	return all, nil
}

func (s *Site) sampleTable() (Sample, error) {
	all := Sample{}
	if s.Table == nil {
		return all, nil
	}
	listed, err := s.Table.Status()
	for _, l := range listed {
		id := ID{l.Group, l.Index}
		if l.Name != "" { // its index may be another name's in the next sample
			id = ID{l.Name, -1}
		}
		all[id] = Status{id, l.State, l.Outsiders, l.Inconsistent, l.Orphaned, l.Holders, l.Waiters, l.Suspects, nil, l.Index}
	}
	return all, err
}

// Living returns the most that the living who keep records have in the word.
func (s Status) Living() uint64 {
	bits, _ := ledger.Sum(s.JVMs)
	for _, p := range s.Holders {
		if !p.Dead {
			bits = word.Plus(bits, word.HoldOf(p.Mode))
		}
	}
	// Of a table's waiters, the first that wants to write may be registered.
	if slices.ContainsFunc(s.Waiters, func(p engine.Party) bool { return !p.Dead && p.Mode == rwulock.Write }) {
		bits = word.Plus(bits, word.Waiter)
	}
	return bits
}

// Claimed returns the most that the records of the dead say they may have left.
func (s Status) Claimed() uint64 {
	_, bits := ledger.Sum(s.JVMs)
	for _, p := range s.Suspects {
		bits = word.Plus(bits, PartOf(p))
	}
	return bits
}

// hasClaim reports whether the word has something that the dead claim and the living do not.
func (s Status) hasClaim() bool { return word.Min(word.Minus(s.Word, s.Living()), s.Claimed()) != 0 }

// PartOf returns the part of a word that a suspect is about.
func PartOf(suspect engine.Party) uint64 {
	return [...]uint64{word.Waiters, word.Readers, word.Update, word.Write}[suspect.Mode]
}

func isDead(p engine.Party) bool { return p.Dead }

// HasDead reports whether the table's next recovery has work on this lock.
func (s Status) HasDead() bool {
	return slices.ContainsFunc(s.Holders, isDead) || slices.ContainsFunc(s.Waiters, isDead)
}

// recovered predicts the status after that recovery.
func (s Status) recovered() Status {
	if !s.HasDead() {
		return s
	}
	var undone uint64
	for _, p := range s.Holders {
		if p.Dead {
			undone = word.Plus(undone, word.HoldOf(p.Mode))
		}
	}
	for _, p := range s.Waiters {
		if p.Dead && p.Mode == rwulock.Write && s.Claimed()&word.Waiters == 0 {
			undone = word.Plus(undone, word.Waiter)
		}
	}
	s.Word, s.Marked = word.Minus(s.Word, undone), s.Marked || undone&word.Exclusive != 0
	s.Holders = slices.DeleteFunc(slices.Clone(s.Holders), isDead)
	s.Waiters = slices.DeleteFunc(slices.Clone(s.Waiters), isDead)
	return s
}
