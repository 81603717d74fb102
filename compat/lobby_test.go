package compat

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/proctest"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// awaitCrowd returns once m has so many waiters, of which so many are in the table.
func awaitCrowd(t *testing.T, m *Map, waiters, queued int) {
	proctest.Until(t, "the crowd has gathered", func() bool {
		all, inTable := 0, 0
		for _, s := range proctest.Must(m.Table().Status()) {
			inTable += len(s.Waiters)
		}
		l := m.tracker.lobby
		l.mu.Lock()
		defer l.mu.Unlock()
		for _, line := range l.lines {
			all += line.waiters
		}
		return all == waiters && inTable == queued
	})
}

func TestACrowdLeavesOwnersForOthers(t *testing.T) {
	const crowd = 100
	for name, wait := range map[string]func(context.Context, *Map) error{
		"Read": func(ctx context.Context, m *Map) error { return segmentAt(m, 1).Read(ctx, noWork) },
		"Hold": func(ctx context.Context, m *Map) error { return m.Hold(ctx, rwulock.Read, []int{0, 1}, noWork) },
	} {
		t.Run(name, func(t *testing.T) {
			path, ctx := withOwners(t, 64), t.Context()
			m, stuck := mustOpen(t, OpenTracked, path), segmentAt(mustOpen(t, Open, path), 1)
			require.NoError(t, stuck.WriteLock(ctx))
			var waiters sync.WaitGroup
			for range crowd {
				waiters.Go(func() { assert.NoError(t, wait(ctx, m)) })
			}
			awaitCrowd(t, m, crowd, 2)
			for _, other := range []*Map{m, mustOpen(t, OpenTracked, path)} {
				require.NoError(t, segmentAt(other, 2).Write(ctx, noWork))
			}
			require.NoError(t, stuck.WriteUnlock())
			waiters.Wait()
			require.Empty(t, m.tracker.lobby.lines)
			requireFree(t, m)
		})
	}
}

func TestWaitersTakeAQuarterOfTheOwners(t *testing.T) {
	path, ctx := withOwners(t, 8), t.Context()
	m, outsider := mustOpen(t, OpenTracked, path), mustOpen(t, Open, path)
	var waits []<-chan error
	for i := range 4 {
		require.NoError(t, segmentAt(outsider, i).WriteLock(ctx))
		waits = append(waits, async(func() error { return segmentAt(m, i).Read(ctx, noWork) }))
		awaitCrowd(t, m, i+1, min(i+1, 2))
	}
	var expired *timeout.Error
	require.ErrorAs(t, segmentAt(m, 0).With(nil, timeout.Attempts(2)).WriteLock(ctx), &expired)
	require.Equal(t, 2, expired.Attempts)
	require.True(t, rwulock.State(expired.State).WriteLocked())

	require.NoError(t, segmentAt(outsider, 3).WriteUnlock())
	require.NoError(t, <-waits[3], "it needs no seat to get a free segment")
	require.NoError(t, m.Close())
	for _, wait := range waits[:3] {
		require.ErrorIs(t, <-wait, offheap.ErrClosed)
	}
}

// The table is given an hour, so only the time that the lobby began can end this wait.
func TestTheLimitDoesNotRestartInTheTable(t *testing.T) {
	path, ctx := withOwners(t, 8), t.Context()
	m := mustOpen(t, OpenTracked, path)
	require.NoError(t, segmentAt(mustOpen(t, Open, path), 1).WriteLock(ctx))
	timer := budget.Start(ctx, budget.After(20*time.Millisecond))
	_ = timer.Next() // as after a wait for an owner
	r := request{limit: timeout.After(time.Hour), wait: func(ctx context.Context, o *locktable.Owner) error {
		defer m.tracker.retire(o)
		return proctest.Must(o.LockAt(SegmentGroup, 1)).ReadLock(ctx)
	}}
	err := r.finish(ctx, &timer, proctest.Must(m.tracker.borrow()))
	require.ErrorIs(t, err, timeout.ErrExpired)
	require.NotErrorIs(t, err, context.Canceled)
}

func noWork() error { return nil }
