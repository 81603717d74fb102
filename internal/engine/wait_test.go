//go:build !seglock_sim

package engine

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

// In a bubble the clock stands still, and each reading of a spinner counts for this.
const tick = 10 * time.Nanosecond

func writerFor(l Lock) *waiter {
	return &waiter{Lock: l, Request: Request{Mode: rwulock.Write}, op: &word.WriteLock, kind: wantsWrite}
}

func TestAWaitThatEndsInItsSpinIsCounted(t *testing.T) {
	l := proctest.Must(tempTable(t).Find("barging", 0))
	synctest.Test(t, func(t *testing.T) {
		w := writerFor(l) // whose lock has come free since its first attempt
		require.True(t, proctest.Must(w.wait(t.Context())))
		require.NoError(t, w.hold.Unlock())
	})
	c := l.group.counters
	require.Equal(t, []uint64{1, 0, uint64(tick)}, []uint64{c.contended.Load(), c.slept.Load(), c.waited.Load()})
}

func TestASpinInABubbleLastsOneRound(t *testing.T) {
	l := proctest.Must(tempTable(t).Find("barging", 0))
	h := proctest.Must(l.Acquire(t.Context(), Request{Mode: rwulock.Write}))
	defer func() { require.NoError(t, h.Unlock()) }()
	synctest.Test(t, func(t *testing.T) {
		w := writerFor(l)
		w.timer = budget.Start(t.Context(), budget.Limit{})
		last, ok, err := w.spin(t.Context(), clock.Now())
		require.NoError(t, err)
		require.False(t, ok)
		require.Equal(t, wait.Round, last-clock.Now())
	})
}
