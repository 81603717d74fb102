package timeout

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// lasts returns how many looks, one every gap, a timer takes to expire, up to 1000.
func lasts(t Timer, gap time.Duration) int {
	for t.next(t.seen+gap) == nil && t.Attempts() < 1000 {
		continue
	}
	return t.Attempts()
}

func TestLimits(t *testing.T) {
	bg := context.Background()
	distant, cancel := context.WithTimeout(bg, time.Hour)
	defer cancel()
	for name, c := range map[string]struct {
		timer Timer
		gap   time.Duration
		want  int
	}{
		"default":                   {Limit{}.Start(bg), 100 * time.Millisecond, 600},
		"default, paused each time": {Limit{}.Start(bg), time.Hour, 60},
		"deadline replaces default": {Limit{}.Start(distant), time.Second, 1000},
		"duration beside deadline":  {After(time.Second).Start(distant), 100 * time.Millisecond, 10},
		"longer than default":       {After(2 * time.Minute).Start(bg), time.Second, 120},
		"zero duration":             {After(0).Start(bg), 0, 1},
		"attempts":                  {Attempts(100).Start(bg), time.Second, 100},
		"no attempts":               {Attempts(-1).Start(bg), 0, 1},
	} {
		require.Equal(t, c.want, lasts(c.timer, c.gap), name)
	}
}

func TestElapsedIncludesPauses(t *testing.T) {
	timer := Limit{}.Start(context.Background())
	require.NoError(t, timer.next(timer.seen+time.Hour))
	require.Equal(t, time.Hour, timer.Elapsed())
	require.Equal(t, time.Second, timer.Left())
}

func TestErrorText(t *testing.T) {
	err := &Error{Wanted: "write lock", Elapsed: 1500 * time.Millisecond, State: 1<<32 | 2, Err: context.Canceled}
	require.EqualError(t, err, "write lock: context canceled after 1.5s: readers=2 update=false write=false waiters=1")
	require.ErrorIs(t, err, context.Canceled)
}
