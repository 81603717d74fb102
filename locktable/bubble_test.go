package locktable

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

func TestWaitsInASynctestBubble(t *testing.T) {
	outside := newFixture(t, Config{})
	synctest.Test(t, func(t *testing.T) {
		for _, f := range []*fixture{outside, newFixture(t, Config{})} {
			h, began := proctest.Must(f.Lock(bg, rwulock.Write, "a")), time.Now()
			ctx, cancel := context.WithTimeout(bg, time.Second)
			_, err := f.Lock(ctx, rwulock.Read, "a")
			cancel()
			require.ErrorIs(t, err, context.DeadlineExceeded)
			require.Equal(t, time.Second, time.Since(began))

			waits := []<-chan error{}
			for range 2 {
				waits = append(waits, async(func() error { return f.Do(bg, rwulock.Write, []string{"a"}, noWork) }))
			}
			synctest.Wait()
			require.NoError(t, h.Unlock())
			require.NoError(t, <-waits[0])
			require.NoError(t, <-waits[1])
		}
	})
}
