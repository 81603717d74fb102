package timeout

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestErrorText(t *testing.T) {
	err := &Error{Wanted: "write lock", Elapsed: 1500 * time.Millisecond, State: 1<<32 | 2, Err: context.Canceled}
	require.EqualError(t, err, "write lock: context canceled after 1.5s: readers=2 update=false write=false waiters=1")
	require.ErrorIs(t, err, context.Canceled)
}
