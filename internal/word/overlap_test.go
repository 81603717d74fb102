package word

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTheBetIsOffWhileReadersOverlap(t *testing.T) {
	if !Fast {
		t.Skip("there is no bet under the race detector")
	}
	// The odds that this many reads all miss the sample are below 1 in 10^100.
	readUntil := func(others uint64, want bool) {
		var w Word
		w.Store(others)
		for n := 0; Bets() != want; n++ {
			require.Less(t, n, 1<<20)
			require.NoError(t, w.Do(&ReadLock))
			require.NoError(t, w.Do(&ReadUnlock))
			require.Equal(t, others, w.Load())
		}
	}
	require.True(t, Bets())
	readUntil(Reader, false)
	readUntil(0, true)
}
