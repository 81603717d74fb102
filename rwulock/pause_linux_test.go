package rwulock_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/timeout"
)

// The default limit is this one with a longer duration.
const pausedLimit = 3 * time.Second

func init() {
	roles["paused"] = func(args []string) error {
		l := proctest.Must(proctest.Must(offheap.Open(args[0])).LockAt(0))
		fmt.Println(l.With(nil, timeout.After(pausedLimit)).WriteLock(bg))
		return nil
	}
}

func TestAPauseDoesNotUseUpTheLimit(t *testing.T) {
	t.Parallel()
	l, _, path := mappedLock(t, "")
	require.NoError(t, l.ReadLock(bg))
	c := proctest.Start(t, "paused", path)
	untilState(t, l, reader+waiter)
	c.Stop()
	time.Sleep(pausedLimit + 200*time.Millisecond) // the pause itself
	c.Continue()
	time.Sleep(200 * time.Millisecond) // its chance to give up wrongly
	require.NoError(t, l.ReadUnlock())
	c.Expect("<nil>")
}
