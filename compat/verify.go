package compat

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"runtime"
	"slices"
	"time"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// GlobalSegment stands where a segment's index would, for the global lock and what it guards.
const GlobalSegment = -1

// A Fault is one way in which a map contradicts itself.
type Fault struct {
	Segment int       `json:"segment"` // or GlobalSegment
	Kind    FaultKind `json:"kind"`
	Text    string    `json:"text"`
	// Key is that of the entry concerned, if it is known, and at most its first 256 bytes.
	Key []byte `json:"key,omitempty"`
}

// A FaultKind is the part of a map in which a fault lies. More may be added.
type FaultKind string

// The kinds of fault.
const (
	FaultSlot        FaultKind = chronicle.KindSlot     // "slot"
	FaultEntry       FaultKind = chronicle.KindEntry    // "entry"
	FaultChecksum    FaultKind = chronicle.KindChecksum // "checksum"
	FaultFreeList    FaultKind = chronicle.KindFreeList // "free list"
	FaultCounter     FaultKind = chronicle.KindCounter  // "counter"
	FaultTierChain   FaultKind = chronicle.KindChain    // "tier chain"
	FaultGlobalState FaultKind = chronicle.KindGlobal   // "global state"
	FaultLock        FaultKind = "lock"
)

func faultsOf(segment int, found []chronicle.Fault) (faults []Fault) {
	for _, f := range found {
		faults = append(faults, Fault{segment, FaultKind(f.Kind), f.Text, f.Key})
	}
	return faults
}

// VerifyOptions adjusts [Verify]. The zero value is the default.
type VerifyOptions struct {
	// Wait is how long Verify waits in all for locks that are held, zero for 10 s. Once
	// that is spent, each further lock gets a tenth of it.
	Wait time.Duration
	// Progress, if set, is called after each segment, while no lock is held.
	Progress func(done, total int)
}

// A Verification is what [Verify] found. The map is sound if it has no faults.
type Verification struct {
	Segments int     `json:"segments"`
	Entries  int64   `json:"entries"` // that are whole
	Faults   []Fault `json:"faults"`
	// Unchecked counts those entries whose bytes no checksum vouches for. That is all of
	// them in a map without checksums or with a custom size marshaller. Otherwise it is
	// those whose checksum Java leaves wrong, as it does for a value interface.
	Unchecked int64 `json:"unchecked"`
	// Offline counts the segments that were read without a lock while provably nobody had
	// the file open for writing.
	Offline int `json:"offline"`
	// Unlocked counts those that were read without a lock or such proof, because the file
	// cannot be written or the lock stayed held. Their faults may be changes in progress.
	Unlocked int `json:"unlocked"`
}

// Verify checks the slots, entries, checksums, free lists, counters and tier chains of
// the map at path. It changes nothing, and returns an error only if it cannot look.
//
// While the map is in use it holds one segment's update lock at a time, so that lookups
// go on. A lock that an inspection finds stuck is a fault. A file that cannot be written is read
// without locks.
func Verify(ctx context.Context, path string, o VerifyOptions) (_ *Verification, err error) {
	if o.Wait < 0 {
		return nil, fmt.Errorf("verify: Wait of %v: %w", o.Wait, rwulock.ErrOutOfRange)
	}
	view, site, err := openSite(ctx, path, false)
	if err != nil {
		return nil, err
	}
	o.Wait = cmp.Or(o.Wait, 10*time.Second)
	v := &verifier{VerifyOptions: o, path: path, site: site, view: view, m: view, left: o.Wait}
	v.result = Verification{Segments: view.header.Segments, Faults: []Fault{}}
	defer func() { err = errors.Join(err, v.release(), site.Close(), v.m.Close()) }()
	if err := view.data.CheckExaminable(); err != nil {
		return nil, err
	}
	if v.lease, err = view.file.Lease(); err != nil {
		if err := v.reopen(ctx); err != nil {
			return nil, err
		}
	}
	if err := v.run(ctx); err != nil {
		return nil, err
	}
	return &v.result, nil
}

type verifier struct {
	VerifyOptions
	path    string
	site    *rescue.Site
	view, m *Map          // read-only, and for locking if that is needed and allowed
	lease   *mapped.Lease // nil unless it proves that nobody else writes
	left    time.Duration // of Wait
	result  Verification
}

func (v *verifier) release() (err error) {
	if v.lease != nil {
		err = v.lease.Release()
	}
	v.lease = nil
	return err
}

// reopen opens the file for locking, tracked if it has a side table that can be used.
func (v *verifier) reopen(ctx context.Context) error {
	open := Open
	if v.site.HasTable() {
		open = OpenTracked
	}
	m, err := open(ctx, v.path)
	if errors.Is(err, ErrSideTable) {
		m, err = Open(ctx, v.path)
	}
	if mapped.Unwritable(err) {
		return nil
	} else if err != nil {
		return err
	}
	v.m = m
	return v.view.Check() // or this is another file
}

func (v *verifier) run(ctx context.Context) error {
	defer runtime.KeepAlive(v.view)
	// Whoever is given a tier links it before releasing the segment. So those that are in no
	// chain both before and after all the segments have been locked are lost.
	before, _, err := v.view.data.Orphans()
	if err != nil {
		return err
	}
	for index := GlobalSegment; index < v.result.Segments; index++ {
		if err := cmp.Or(ctx.Err(), v.check(ctx, index)); err != nil {
			return err
		}
		if v.Progress != nil && index != GlobalSegment {
			v.Progress(index+1, v.result.Segments)
		}
	}
	after, _, err := v.view.data.Orphans()
	for _, tier := range after {
		if _, found := slices.BinarySearch(before, tier); found {
			v.result.Faults = append(v.result.Faults, faultsOf(GlobalSegment, []chronicle.Fault{chronicle.OrphanFault(tier)})...)
		}
	}
	return cmp.Or(err, v.release(), v.checkLocks(ctx))
}

// checkLocks puts the stuck locks before the other faults.
func (v *verifier) checkLocks(ctx context.Context) error {
	r, err := v.site.Inspect(ctx, max(v.left, v.Wait/10))
	var faults []Fault
	for _, f := range r.Findings {
		if segment, ok := v.site.Segment(f.ID); ok && f.Stuck != 0 {
			complaint := "stays held"
			if f.Proof == rescue.Offline {
				complaint = "is held, and nobody has the file open for writing"
			}
			text := fmt.Sprintf("the lock %s: %v (word %#x)", complaint, rwulock.State(f.Word), f.Word)
			faults = append(faults, Fault{Segment: segment, Kind: FaultLock, Text: text})
		}
	}
	v.result.Faults = slices.Insert(v.result.Faults, 0, faults...)
	return err
}

func (v *verifier) check(ctx context.Context, index int) error {
	if v.lease != nil {
		r, err := v.view.data.Examine(index, false)
		if err != nil {
			return err
		}
		if v.lease.Held() {
			v.add(index, r, &v.result.Offline)
			return nil
		}
		if err := cmp.Or(v.release(), v.reopen(ctx)); err != nil {
			return err
		}
	}
	began, limit := time.Now(), max(v.left, v.Wait/10)
	if index != GlobalSegment && !v.m.readOnly() {
		s := v.m.segment(index)
		err := s.With(nil, timeout.After(limit)).Update(ctx, func() error {
			v.left -= time.Since(began)
			r, err := v.m.data.Examine(index, false)
			if err == nil {
				v.add(index, r, new(int))
			}
			return err
		})
		if !errors.Is(err, timeout.ErrExpired) {
			return err
		}
		v.left = 0
		r, err := v.m.data.Examine(index, false)
		if err == nil {
			v.add(index, r, &v.result.Unlocked)
		}
		return err
	}
	return v.checkUnlocked(ctx, index, began.Add(limit))
}

// checkUnlocked looks until it sees no fault, or the same faults twice with no writer
// about. The global lock is never taken, since Java waits only 2 s for it.
func (v *verifier) checkUnlocked(ctx context.Context, index int, deadline time.Time) error {
	var last *chronicle.Report
	for {
		before := v.m.stateOf(index)
		r, err := v.m.data.Examine(index, false)
		if err != nil {
			return err
		}
		free := uint64(before|v.m.stateOf(index))&word.Exclusive == 0
		if len(r.Faults) == 0 || free && last != nil && reflect.DeepEqual(last.Faults, r.Faults) || time.Now().After(deadline) {
			v.add(index, r, &v.result.Unlocked)
			return nil
		}
		last, v.left = r, min(v.left, time.Until(deadline))
		if err := rescue.Pause(ctx, time.Millisecond); err != nil {
			return err
		}
	}
}

// add records a report, and counts a segment's in how.
func (v *verifier) add(index int, r *chronicle.Report, how *int) {
	v.result.Faults = append(v.result.Faults, faultsOf(index, r.Faults)...)
	v.result.Entries += r.Entries
	v.result.Unchecked += r.Unchecked
	if index != GlobalSegment {
		*how++
	}
}
