package clock

import (
	"context"
	"time"

	"github.com/seglock/seglock/internal/cpu"
)

// Fake reports whether the caller is in a testing/synctest bubble, whose clock
// moves only while all its goroutines sleep on it. Only there does a reading have
// no monotonic part.
func Fake() bool {
	now := time.Now()
	return now == now.Round(0) //nolint:staticcheck // Equal would ignore that part
}

// Wait is Sleep that ends with ctx, or at most 3 ms after it.
func Wait(ctx context.Context, d time.Duration) {
	if d <= 3*time.Millisecond && !Fake() {
		Sleep(d)
		return
	}
	t := time.NewTimer(d)
	defer t.Stop()
	select {
	case <-t.C:
	case <-ctx.Done():
	}
}

// Tick reads the clock for a spinner. Each reading counts for 10 ns at least, so
// that a spin ends even where the clock is coarse or, as in synctest, stands still.
func Tick(last time.Duration) time.Duration { return max(Now(), last+10) }

// Spin keeps the core busy for d from now, and returns the time after that.
func Spin(now, d time.Duration) time.Duration {
	for end := now + d; now < end; now = Tick(now) {
		cpu.Pause(1)
	}
	return now
}
