package engine

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestABackoffDoublesAndEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var spent []time.Duration
		for b := (backoff{}); b.spin(); {
			spent = append(spent, b.spent)
		}
		require.Equal(t, []time.Duration{400, 1200, 2800, 6000, 12400}, spent)
	})
}
