package yield

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestSleepBacksOffWithJitter(t *testing.T) {
	s := Sleep(time.Millisecond, 6*time.Millisecond).(sleep)
	for attempts, most := range map[int]time.Duration{1: 1, 2: 2, 3: 4, 4: 6, 64: 6, 1 << 30: 6} {
		most *= time.Millisecond
		seen := map[time.Duration]bool{}
		for range 100 {
			d := s.pick(attempts)
			require.True(t, most/2 <= d && d <= most, "%v at attempt %d", d, attempts)
			seen[d] = true
		}
		require.Greater(t, len(seen), 1)
	}
	require.Equal(t, sleep{time.Microsecond, time.Microsecond}, Sleep(0, -1))
}

func TestSleepEndsWithTheWait(t *testing.T) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan bool)
	go func() {
		Sleep(time.Hour, time.Hour).Yield(ctx, Wait{Attempts: 1, Left: time.Microsecond})
		cancel()
		Sleep(time.Hour, time.Hour).Yield(ctx, Wait{Attempts: 1, Left: time.Hour})
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(time.Minute):
		t.Fatal("it slept on")
	}
}

func TestAdaptiveLearnsWhetherSpinningPays(t *testing.T) {
	a := new(adaptive)
	steps := func(elapsed, goal time.Duration) (n int) {
		for ; a.budget() != goal && n < 1000; n++ {
			a.Acquired(Wait{Elapsed: elapsed})
		}
		a.Acquired(Wait{Elapsed: elapsed})
		require.Equal(t, goal, a.budget())
		return n
	}
	down, up := steps(time.Millisecond, leastSpin), steps(time.Microsecond, mostSpin)
	require.Greater(t, down, up)
}
