package futex

import (
	"math"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/testkit/proctest"
)

// wakesUntil counts the wakes that find a sleeper, until there is none for good.
func wakesUntil(cell *atom.Uint32, done <-chan struct{}) (n int) {
	for {
		select {
		case <-done:
			return n
		default:
		}
		if Wake(cell) {
			n++
		}
		runtime.Gosched()
	}
}

func sleep(cell *atom.Uint32, d time.Duration, renewals int) <-chan struct{} {
	done := make(chan struct{})
	go func() {
		defer close(done)
		Wait(cell, 0, d, renewals)
	}()
	return done
}

func TestAWaitIsRenewedSoManyTimes(t *testing.T) {
	for _, renewals := range []int{0, 1, 100} {
		// A signal may end a wait early.
		proctest.Until(t, "a wait takes all its renewals", func() bool {
			cell := new(atom.Uint32)
			n := wakesUntil(cell, sleep(cell, time.Hour, renewals))
			require.LessOrEqual(t, n, renewals+1)
			return n == renewals+1
		})
	}
}

func TestRenewalsEndWithAChangeOrTheTime(t *testing.T) {
	cell := new(atom.Uint32)
	<-sleep(cell, time.Millisecond, math.MaxInt)
	require.False(t, Wake(cell))

	done := sleep(cell, time.Hour, math.MaxInt)
	cell.Store(1)
	require.LessOrEqual(t, wakesUntil(cell, done), 1)
}

func TestTheCollectorGetsPastSleepers(t *testing.T) {
	cell := new(atom.Uint32)
	var sleepers sync.WaitGroup
	for range 8 {
		sleepers.Go(func() {
			for cell.Load() == 0 {
				Wait(cell, 0, time.Hour, 3)
			}
		})
	}
	for range 50 {
		proctest.Until(t, "someone sleeps", func() bool { return Wake(cell) })
		runtime.GC()
	}
	cell.Store(1)
	Wake(cell)
	sleepers.Wait()
}
