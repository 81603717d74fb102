package compat

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/sparse"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

// DefaultMaxHold is a quarter of the time for which a JVM waits for a segment.
const DefaultMaxHold = 15 * time.Second

// ErrHeldTooLong means that a snapshot reached its MaxHold and gave up.
var ErrHeldTooLong = errors.New("segments would be held for too long")

// SnapshotOptions adjusts [Map.Snapshot]. The zero value is the default.
type SnapshotOptions struct {
	// MaxHold is the longest that any segment may be held, zero for
	// [DefaultMaxHold]. Keep it well below the 60 s after which JVMs throw.
	MaxHold time.Duration
	// Progress, if set, is told how many of the file's bytes are done, about once a
	// MiB and at the end. It is called by the caller's goroutine while segments are
	// held, so it should be quick.
	Progress func(done, total int64)
}

// SnapshotStats describes a finished snapshot.
type SnapshotStats struct {
	Size    int64         // of the copy
	Written int64         // how much of it is not holes
	Held    time.Duration // from taking the first segment to releasing the last
}

// Snapshot copies the map, as it is at one instant, to a new file at path. Java
// opens the copy without recovery, and all its locks are clear.
//
// It takes the update lock of every segment, and releases each as soon as that is
// copied. Meanwhile JVMs look keys up, unless a writer queues, and their changes
// wait. The global lock is left alone. When MaxHold is reached or ctx ends, all are
// released at once, even if the disk or Progress is stuck, and Snapshot fails.
//
// Runs of zeros become holes. The copy appears at path only when it is complete
// and on disk, and never replaces a file.
func (m *Map) Snapshot(ctx context.Context, path string, o SnapshotOptions) (stats SnapshotStats, err error) {
	defer func() {
		if err != nil {
			stats, err = SnapshotStats{}, fmt.Errorf("snapshot to %s: %w", path, err)
		}
	}()
	switch {
	case m.file.Closed():
		return stats, offheap.ErrClosed
	case m.readOnly():
		return stats, offheap.ErrReadOnly
	case o.MaxHold < 0:
		return stats, fmt.Errorf("MaxHold of %v: %w", o.MaxHold, rwulock.ErrOutOfRange)
	case o.MaxHold == 0:
		o.MaxHold = DefaultMaxHold
	}
	out, err := sparse.NewCopy(m.file.OS(), path)
	if err != nil {
		return stats, err
	}
	defer out.Discard()

	s := snapshot{SnapshotOptions: o, m: m, out: out, holds: holds{m: m, mode: rwulock.Update}}
	if err := s.run(ctx); err != nil {
		return stats, err
	}
	s.stats.Written = out.Written()
	return s.stats, out.Publish(s.stats.Size)
}

type snapshot struct {
	SnapshotOptions
	m     *Map
	out   *sparse.Copy
	stats SnapshotStats
	done  int64

	mu       sync.Mutex // because the deadline releases from another goroutine
	holds    holds
	released error // what went wrong in release
}

func (s *snapshot) run(ctx context.Context) (err error) {
	defer func() {
		s.release()
		s.mu.Lock()
		defer s.mu.Unlock()
		err = errors.Join(err, s.released)
	}()
	if err := s.holds.take(ctx, 0); err != nil {
		return err
	}
	began := time.Now()
	// Not a deadline, which would lift the default limit on each wait.
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	tooLong := fmt.Errorf("%w: the limit is %v", ErrHeldTooLong, s.MaxHold)
	defer time.AfterFunc(s.MaxHold, func() { cancel(tooLong) }).Stop()

	for index := 1; index < s.m.header.Segments; index++ {
		if err := s.holds.take(ctx, index); err != nil {
			if errors.Is(context.Cause(ctx), tooLong) {
				taken := s.m.segment(index)
				return fmt.Errorf("%w, and segment %d is still taken: %v", tooLong, index, taken.State())
			}
			return err
		}
	}
	defer context.AfterFunc(ctx, s.release)()

	// With every segment held nobody adds a tier, so the size is settled too.
	if s.stats.Size, err = s.m.file.Size(); err != nil {
		return err
	}
	if s.stats.Size < s.m.data.BulksAt() {
		return fmt.Errorf("%w: the file was truncated to %d bytes", ErrDamaged, s.stats.Size)
	}
	// What the segments share comes first. After it each needs only its own tier.
	firstTiers := s.m.data.TierAt(0)
	for _, part := range [][2]int64{{0, firstTiers}, {s.m.data.BulksAt(), s.stats.Size}, {firstTiers, s.m.data.BulksAt()}} {
		if err := s.copy(ctx, part[0], part[1]); err != nil {
			return err
		}
	}
	if s.stats.Held = time.Since(began); s.stats.Held > s.MaxHold {
		return tooLong
	}
	if s.Progress != nil {
		s.Progress(s.stats.Size, s.stats.Size)
	}
	return nil
}

func (s *snapshot) copy(ctx context.Context, from, to int64) error {
	for from < to {
		if s.Progress != nil {
			s.Progress(s.done, s.stats.Size)
		}
		next, err := s.out.Step(from, to, s.m.data.Quiesce)
		switch {
		case s.m.file.Closed():
			return offheap.ErrClosed
		case ctx.Err() != nil: // so the locks may have gone before the bytes were read
			return context.Cause(ctx)
		case err != nil:
			return err
		}
		s.done, from = s.done+next-from, next
		if next > s.m.data.TierAt(0) && next <= s.m.data.BulksAt() {
			s.mu.Lock()
			err = mapped.Guard(func() error { return s.holds.releaseBelow(int((next - s.m.data.TierAt(0)) / s.m.data.TierSize)) })
			s.mu.Unlock()
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *snapshot) release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.released = errors.Join(s.released, mapped.Guard(s.holds.releaseAll))
}
