package rescue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/word"
)

// ErrRepairing is exported by package compat.
var ErrRepairing = errors.New("another repair of the file is running")

// Options say what a repair may do. Packages compat and doctor document most.
type Options struct {
	DryRun      bool
	Observation time.Duration // zero acts on proof alone
	Force       bool
	// Locks, unless it is nil, are the chosen ones, each with the word that the caller was shown, or zero.
	Locks   map[ID]uint64
	OnlyMap bool // leaves out the other locks of a map's side table
	Every   bool // chooses all locks, without listing them
	// AsShown forces just the words that were shown, in one step and without an observation.
	AsShown bool

	// MendMap mends a map's segments, as the next four say. Mend is for any other lock.
	MendMap                        bool
	All, DropDamaged, KeepDoubtful bool
	SaveDir                        string
	Mend                           func(ctx context.Context, id ID) error

	BeforeStore func() // as in chronicle.File
}

// A Finding is a lock with its verdict.
type Finding struct {
	Status
	Verdict
	Floor  uint64 // what was in every sample
	Steady bool   // the word was the same in all
}

// An Outcome is what was done to one lock, or why nothing was.
type Outcome struct {
	Status   // as it was found
	Proof    Proof
	Taken    uint64
	Kept     uint64 // of what was stuck, since its processes may be alive and queued
	Unmarked bool
	Left     Reason
	Why      string

	Faults                    []chronicle.Fault
	Removed, Lost, Restorable int
	Unchecked                 int64
	Doubtful                  [][]byte
}

func (o *Outcome) leave(reason Reason, why string) { o.Left, o.Why = reason, why }

// A Result is what a repair did, or in a dry run would do.
type Result struct {
	Undone     []Status // the locks on which the table's own recovery had work
	Outcomes   []*Outcome
	Findings   []Finding // at the end
	Saved      string    // the file of removed entries
	MustChoose bool      // as in Evidence
	InUse      string    // why the file is not proven unused, if that mattered
}

// A run is one inspection or repair.
type run struct {
	*Site
	Options
	Result
	traces   traces
	observed bool  // for long enough that what has stayed means something
	unproven error // nil if nobody had the file open at the last sample
	inspect  bool
	glance   bool // it only decides whether to repair

	first    Sample
	shown    map[ID]bool // that the caller's word has been seen
	outcomes map[ID]*Outcome
	writer   *writer
	saveFile *os.File
}

func (s *Site) newRun(o Options) *run {
	return &run{Site: s, Options: o, shown: map[ID]bool{}, outcomes: map[ID]*Outcome{}}
}

// Inspect observes the locks for d at most, and judges them.
func (s *Site) Inspect(ctx context.Context, d time.Duration) (*Result, error) {
	r := s.newRun(Options{MendMap: true})
	r.inspect = true
	err := r.look(ctx, 0)
	if err == nil && slices.ContainsFunc(r.judge(), func(f Finding) bool { return f.Word != 0 && (f.Proof != Offline || f.HasDead()) }) {
		err = r.look(ctx, d)
	}
	r.conclude()
	return &r.Result, err
}

// Repair frees what may be freed. The result comes even with an error.
func (s *Site) Repair(ctx context.Context, o Options) (_ *Result, err error) {
	r := s.newRun(o)
	if !o.DryRun {
		done, err := s.takeTurn(ctx, max(o.Observation, leastPatience))
		if err != nil {
			return &r.Result, err
		}
		defer done()
	}
	defer func() { err = errors.Join(err, r.closeWriter(), r.closeSaveFile()) }()
	s.collect()
	return &r.Result, r.repair(ctx)
}

// leastPatience is how long even the briefest repair waits for the living.
const leastPatience = 100 * time.Millisecond

// takeTurn keeps other repairs and Chronicle's recovery off a file that outsiders use. What was
// seen of a word then stays true: newcomers take off only what they put on.
func (s *Site) takeTurn(ctx context.Context, patience time.Duration) (done func(), err error) {
	if !slices.ContainsFunc(s.Groups(), func(g engine.Spec) bool { return g.Outsiders }) {
		return func() {}, nil
	}
	for deadline := time.Now().Add(patience); ; {
		ok, err := s.Words.LockRepairs(mapped.Exclusive)
		if ok {
			break
		}
		if err == nil && time.Now().After(deadline) {
			err = ErrRepairing
		}
		if err = cmp.Or(err, Pause(ctx, time.Millisecond)); err != nil {
			return nil, err
		}
	}
	done = func() { // these fail only on a file that is closed
		_, _ = s.Words.LockRepairs(mapped.Unlocked)
		if !s.watching {
			_ = s.Words.Unshare()
		}
	}
	if err := s.keepRecoveryOut(); err != nil {
		done()
		return nil, err
	}
	return done, nil
}

func (s *Site) keepRecoveryOut() error {
	ok, err := s.Words.TryLock(repairByte, mapped.Shared)
	if errors.Is(err, errors.ErrUnsupported) && !canTestLocks {
		ok, err = s.Words.TryShare()
	}
	if err == nil && (!ok || s.Map != nil && !s.Map.Ready()) {
		return fmt.Errorf("%w: Chronicle's recovery has the file, or is waiting for it", chronicle.ErrNotReady)
	}
	return err
}

// repair acts on proof at once, and on the rest after the observation. Whenever it has freed
// something it observes anew, since the living may have been waiting for just that.
func (r *run) repair(ctx context.Context) error {
	const rounds = 8 // a lock needs three at most, unless processes keep dying
	wait := time.Duration(0)
	for range rounds {
		if err := r.look(ctx, wait); err != nil {
			return err
		}
		acted, err := r.act(ctx)
		if err != nil {
			return err
		}
		if r.AsShown || !acted && (r.observed || r.Observation == 0) {
			break
		}
		wait = r.Observation
	}
	r.conclude()
	return r.finish(ctx)
}

func (r *run) wanted(id ID) bool {
	_, chosen := r.Locks[id]
	_, ofMap := r.Segment(id)
	return chosen || r.Locks == nil && (ofMap || !r.OnlyMap)
}

// look observes for d, and ends with a sample for which it tries to have the kernel's proof.
func (r *run) look(ctx context.Context, d time.Duration) (err error) {
	if d > 0 {
		for _, t := range r.traces {
			t.samples, t.atFloor, t.untracked, t.idle = 0, 0, 0, 0
		}
		if err := r.observe(ctx, d); err != nil {
			return err
		}
		if r.observed = true; r.Force && !r.DryRun {
			if err := r.probe(ctx); err != nil {
				return err
			}
		}
	}
	if !r.inspect {
		if err := r.recoverTable(ctx); err != nil {
			return err
		}
	}
	var all Sample
	if r.unproven = r.whileUnused(func() { all, err = r.Sample() }); err == nil {
		r.follow(all)
	}
	return err
}

// recoverTable has the table undo what its dead provably left.
func (r *run) recoverTable(ctx context.Context) error {
	all, err := r.Sample()
	if err != nil {
		return err
	}
	first, dead := r.first == nil, false
	if first && r.Ignored != nil {
		return fmt.Errorf("%w: %w", ErrSideTable, r.Ignored)
	}
	r.note(all)
	for _, id := range slices.SortedFunc(maps.Keys(all), ID.Compare) {
		if s := all[id]; s.HasDead() && (first || !r.DryRun) {
			r.Undone, dead = append(r.Undone, s), true
		}
	}
	// A record that has become a suspect is no Holder, but is there until the table is opened.
	if !r.DryRun && r.Table != nil && (dead || first) {
		w, err := r.openWriter(ctx)
		if err != nil {
			return err
		}
		if err := w.table.Recover(ctx); err != nil {
			return err
		}
	}
	return r.closeWriter() // which would spoil the lease
}

// note remembers how the locks were found, and which of the caller's words have been seen.
func (r *run) note(all Sample) {
	if r.first == nil {
		r.first = all
	}
	for id, want := range r.Locks {
		if all[id].Word == want || want == 0 && !r.AsShown {
			r.shown[id] = true
		}
	}
}

func (r *run) follow(all Sample) {
	r.note(all)
	if r.DryRun {
		all = maps.Clone(all) // as if the plan so far had been carried out
		for id, s := range all {
			if s = s.recovered(); r.outcomes[id] != nil {
				s.Word, s.Marked = word.Minus(s.Word, r.outcomes[id].Taken), s.Marked && !r.outcomes[id].Unmarked
			}
			all[id] = s
		}
	}
	r.traces = r.traces.follow(all)
}

// judge gathers the evidence on each lock, and returns the verdicts in order.
func (r *run) judge() (all []Finding) {
	holds := 0
	for _, t := range r.traces {
		if r.observed && word.Minus(t.stayed(), t.last.Living())&word.Holds != 0 && t.last.Outsiders {
			holds++
		}
	}
	r.MustChoose = holds > 1 && r.Untracked() != ""
	allTracked := sync.OnceValue(func() bool { return r.allTracked(r.glance) })
	for _, id := range slices.SortedFunc(maps.Keys(r.traces), ID.Compare) {
		t := r.traces[id]
		s, wanted := t.last, r.wanted(id)
		if r.inspect {
			s = s.recovered()
		}
		e := Evidence{
			Word: s.Word, Living: s.Living(), Claimed: s.Claimed(), Marked: s.Marked,
			// A record that is still there would later be undone a second time, at another's cost.
			Offline:  r.unproven == nil && s.Outsiders && !s.HasDead(),
			Orphaned: s.Orphaned,
			Forced:   r.Force && wanted, Changed: r.Locks != nil && wanted && !r.shown[id],
			MustChoose: r.MustChoose && r.Locks == nil && !r.Every,
			Mendable:   r.MendMap && r.Mendable(id) || r.Mend != nil,
		}
		e.AllTracked = s.hasClaim() && allTracked()
		if r.AsShown {
			e.Stayed = word.Min(t.floor, r.Locks[id])
		} else if r.observed {
			e.Stayed = t.stayed()
		}
		v := Judge(e)
		if v.Unmark && r.Mend == nil && !r.first[id].Marked { // the caller has yet to hear of this mark
			if v.Unmark = false; v.Take == 0 {
				v.Left = Unmended
			}
		}
		all = append(all, Finding{t.last, v, t.floor, !t.changed})
	}
	return all
}

// conclude judges a last time, and says why each lock that was to be freed is left.
func (r *run) conclude() {
	for id := range r.Locks {
		if r.AsShown && r.traces[id] == nil && !r.shown[id] {
			r.outcome(Status{ID: id}).leave(Changed, fmt.Sprintf("the word is 0x0, not %#x", r.Locks[id]))
		}
	}
	r.Findings = r.judge()
	for _, f := range r.Findings {
		if f.Stuck != 0 && f.Proof == "" && f.Outsiders && r.unproven != nil && r.InUse == "" {
			r.InUse = r.explain(r.unproven)
		}
		reason := f.Left
		if reason == "" && f.Take == 0 && r.observed && f.Steady && f.Floor&word.Holds != 0 {
			reason = Held
		} else if reason == "" && (f.Take != 0 || f.Unmark) {
			reason = Changed
		}
		if o := r.outcomes[f.ID]; r.inspect || r.AsShown && o != nil || !r.wanted(f.ID) || reason == "" || o != nil && o.Left != "" {
			continue
		}
		why := map[Reason]string{
			Unproven: "its holder is not proven dead",
			Held:     "a living process holds it, and those queued behind may be alive too",
			Changed:  "the word has just changed",
			Blocked:  "several locks are stuck, and its holder may be alive and waiting for one of the others",
			Unmended: "the data under it may be half written, and has to be repaired first",
		}[reason]
		if f.Left == Changed {
			why = fmt.Sprintf("the word is %#x, not %#x", f.Word, r.Locks[f.ID])
		}
		r.outcome(f.Status).leave(reason, why)
	}
}

// outcome returns the one of a lock, which it adds to the result if need be.
func (r *run) outcome(s Status) *Outcome {
	if r.outcomes[s.ID] == nil {
		r.outcomes[s.ID] = &Outcome{Status: s}
		r.Outcomes = append(r.Outcomes, r.outcomes[s.ID])
	}
	return r.outcomes[s.ID]
}
