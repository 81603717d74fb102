package budget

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
		"default":                   {Start(bg, Limit{}), 100 * time.Millisecond, 600},
		"default, paused each time": {Start(bg, Limit{}), time.Hour, 60},
		"deadline replaces default": {Start(distant, Limit{}), time.Second, 1000},
		"duration beside deadline":  {Start(distant, After(time.Second)), 100 * time.Millisecond, 10},
		"longer than default":       {Start(bg, After(2*time.Minute)), time.Second, 120},
		"zero duration":             {Start(bg, After(0)), 0, 1},
		"attempts":                  {Start(bg, Attempts(100)), time.Second, 100},
		"no attempts":               {Start(bg, Attempts(-1)), 0, 1},
	} {
		require.Equal(t, c.want, lasts(c.timer, c.gap), name)
	}
}

func TestElapsedIncludesPauses(t *testing.T) {
	timer := Start(context.Background(), Limit{})
	require.NoError(t, timer.next(timer.seen+time.Hour))
	require.Equal(t, time.Hour, timer.Elapsed())
	require.Equal(t, time.Second, timer.Left())
}
