package wait

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const µs = time.Microsecond

// backOffs returns the back-off of the wait that follows each run, where one more short
// run would make the first lock hot. The waits go round the given number of locks.
func backOffs(locks int, readers bool, runs ...time.Duration) (all []time.Duration) {
	h := History{lock: 1, short: hot - 1}
	for i, ran := range runs {
		now := h.ended + ran
		d := h.BackOff(uintptr(1+i%locks), readers, now)
		h.ended, all = now+d, append(all, d)
	}
	return all
}

func TestAWaiterOnAHotLockGivesBackWhatItWasGiven(t *testing.T) {
	require.Equal(t, []time.Duration{0, 4 * µs, 4 * µs, 0, 4 * µs, 0, 0}, backOffs(1, false, µs, 5*µs, 5*µs, µs, 30*µs, 40*µs, 5*µs))
}

func TestNoBackOffWhereItWouldIdleTheLock(t *testing.T) {
	runs, none := slices.Repeat([]time.Duration{µs, 5 * µs}, 50), make([]time.Duration, 100)
	require.NotEqual(t, none, backOffs(1, false, runs...))
	require.Equal(t, none, backOffs(1, true, runs...), "among readers")
	require.Equal(t, none, backOffs(2, false, runs...), "on several locks")
	require.Equal(t, none, backOffs(1, false, slices.Repeat([]time.Duration{2 * µs, 5 * µs}, 50)...), "with longer sections")
}

func TestALockGetsHotOnlyAfterEightShortRuns(t *testing.T) {
	after := func(short int) time.Duration {
		return backOffs(1, false, slices.Concat([]time.Duration{40 * µs}, slices.Repeat([]time.Duration{µs}, short), []time.Duration{5 * µs})...)[short+1]
	}
	require.Zero(t, after(7))
	require.Equal(t, 4*µs, after(8))
}

func TestLittleBackOffBesideARivalThatMakesNone(t *testing.T) {
	var total time.Duration
	for _, d := range backOffs(1, false, slices.Repeat([]time.Duration{µs}, 1600)...) {
		total += d
	}
	require.Equal(t, 400*µs, total)
}

// A bubble's clock and the real one take turns in one history.
func TestAClockThatJumpsBackEarnsNoDebt(t *testing.T) {
	require.Equal(t, []time.Duration{0, 4 * µs}, backOffs(1, false, -time.Hour, 5*µs))
}
