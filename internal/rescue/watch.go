package rescue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/ledger"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/timeout"
)

const (
	watchInterval = 20 * time.Millisecond
	// retryInterval is how often a watcher tries again what it had to leave, and tidies up.
	retryInterval = time.Second
)

// Watch repairs a map on proof, until ctx ends or the file is replaced, or Chronicle's recovery
// wants it. It calls ready once no death can escape it, and report after each repair that has news.
//
// Between repairs it has nothing open for writing, which would spoil the proof that nobody has.
func (s *Site) Watch(ctx context.Context, o Options, ready func(), report func(*Result, error)) error {
	release, err := s.witness(ctx)
	if err != nil {
		return err
	}
	defer release()
	ready()
	var retryAt time.Time
	var cost time.Duration // of a look
	left, said := map[ID]bool{}, ""
	for {
		began := time.Now()
		if err := cmp.Or(s.Check(), s.Table.Check(), s.keepRecoveryOut()); err != nil {
			return err
		}
		retry := began.After(retryAt)
		if retry {
			retryAt, left = began.Add(retryInterval), map[ID]bool{}
		}
		due, err := s.hasWork(ctx, o, left)
		// A map can have a million locks. On a busy machine most of a look's time is others'.
		cost = min(time.Since(began), cost+cost/8+time.Microsecond)
		if err == nil && (due || retry && s.isUntidy()) {
			var result *Result
			result, err = s.Repair(ctx, o)
			if errors.Is(err, ErrRepairing) || ctx.Err() != nil {
				result, err = nil, nil
			}
			if news := summarize(result, err, left); news != said && news != "" {
				report(result, err)
				said = news
			}
			if result != nil && slices.ContainsFunc(result.Outcomes, (*Outcome).done) {
				said = ""
			}
		}
		if err := Pause(ctx, min(max(watchInterval, 20*cost), retryInterval/2)); err != nil {
			return err
		}
	}
}

func (o *Outcome) done() bool { return o.Left == "" }

// summarize tells one result from another, and notes the locks that it has left for a while.
func summarize(r *Result, err error, left map[ID]bool) (text string) {
	if r == nil {
		return ""
	}
	for _, f := range r.Findings {
		left[f.ID] = f.Proof == "" && f.hasClaim()
	}
	for _, o := range r.Outcomes {
		left[o.ID] = o.Left != "" && o.Left != Held && o.Left != Changed
		text += fmt.Sprint(o.ID, o.Left)
	}
	if err != nil {
		text += err.Error()
	}
	return text
}

// witness counts as a user of the side table, so that the records of the dead stay trusted.
func (s *Site) witness(ctx context.Context) (release func(), err error) {
	done, err := s.takeTurn(ctx, timeout.Default)
	if err != nil {
		return nil, err
	}
	defer done()
	w, err := s.openWriter(ctx, true)
	if err != nil {
		return nil, err
	}
	end := w.close
	if s.Words.CanLease() == nil {
		var witness *mapped.File
		if witness, err = w.table.Witness(); err != nil {
			return nil, errors.Join(err, w.close())
		}
		end, err = witness.Close, w.close()
	}
	if s.Refresh(); err != nil || s.Table == nil {
		return nil, errors.Join(err, s.Ignored, chronicle.ErrNotReady, end())
	}
	s.watching = true
	return func() { _ = end() }, nil // nothing is held through it
}

// hasWork reports whether the judge would allow anything now, on a lock that was not just left.
func (s *Site) hasWork(ctx context.Context, o Options, left map[ID]bool) (bool, error) {
	busy := false
	for segment := -1; segment < s.Map.Segments && !busy; segment++ {
		busy = s.mapWord(segment) != 0
	}
	if !busy {
		return false, nil
	}
	r := s.newRun(o)
	r.inspect, r.glance = true, true
	if err := r.look(ctx, 0); err != nil {
		return false, err
	}
	return slices.ContainsFunc(r.judge(), func(f Finding) bool { return f.HasDead() || f.Take != 0 && !left[f.ID] }), nil
}

// isUntidy reports whether a death has left something that holds nobody up.
func (s *Site) isUntidy() bool {
	orphans, _, _ := s.Map.Orphans()
	return len(orphans) > 0 || slices.ContainsFunc(s.Agents(), func(l ledger.Ledger) bool { return l.Dead })
}
