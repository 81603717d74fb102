package compat

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/jvm"
	"github.com/seglock/seglock/internal/proctest"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

// recovered opens a map with tracking, and returns once the dead are dealt with.
func recovered(t *testing.T, path string) *Map {
	m := mustOpen(t, OpenTracked, path)
	require.NoError(t, m.Table().Recover(t.Context()))
	return m
}

// requireJavaKeepsItsRead checks that recovery leaves just the peer's read lock,
// however often it runs.
func requireJavaKeepsItsRead(t *testing.T, p *jvm.Peer, path string) {
	for range 3 {
		m := recovered(t, path)
		require.EqualValues(t, 1, m.SegmentFor(long(duelKey)).State())
		require.NoError(t, m.Close())
	}
	p.Do("lock", duelKey, "close")
	requireFree(t, mustOpen(t, OpenReadOnly, path))
}

var deaths = map[string]func(t *testing.T, p *jvm.Peer, path string, s *Segment){
	"a survivor frees a JVM writer from a dead reader": func(t *testing.T, p *jvm.Peer, path string, s *Segment) {
		mustOpen(t, OpenTracked, path)
		child := proctest.Start(t, "use", path, "View")
		child.Expect("holding")
		p.Do("start", "w", "put", duelKey, 1)
		untilWaiting(t, s)
		child.Kill()
		p.Do("join", "w")
		require.Zero(t, s.State())
	},
	"the next to open does so too": func(t *testing.T, p *jvm.Peer, path string, s *Segment) {
		killHolding(t, path, "View")
		p.Do("start", "w", "put", duelKey, 1)
		untilWaiting(t, s)
		recovered(t, path)
		p.Do("join", "w")
		require.Zero(t, s.State())
	},
	"a dead waiter is undone": func(t *testing.T, p *jvm.Peer, path string, s *Segment) {
		p.Do("lock", duelKey, "read", "lock")
		proctest.Until(t, "a kill falls between two steps", func() bool {
			child := proctest.Start(t, "use", path, "Write")
			untilWaiting(t, s)
			child.Kill()
			dead := s.State()
			m := recovered(t, path)
			defer m.Close()
			if len(statusOf(t, m).Suspects) == 0 {
				return dead.Waiters() == 1
			}
			word := proctest.Must(rwulock.At(m.data.Mem, m.data.SegmentAt(s.Index())))
			require.NoError(t, word.DeregisterWait())
			return false
		})
		requireJavaKeepsItsRead(t, p, path)
	},
	"a dead reader is undone only once": func(t *testing.T, p *jvm.Peer, path string, s *Segment) {
		p.Do("lock", duelKey, "read", "lock")
		killHolding(t, path, "View")
		require.Equal(t, 2, s.State().Readers())
		requireJavaKeepsItsRead(t, p, path)
	},
	"nothing is undone after the same JVM has recovered the map": func(t *testing.T, p *jvm.Peer, path string, s *Segment) {
		killHolding(t, path, "View")
		p.Do("recover", path)
		require.Zero(t, s.State())
		p.Do("open", path)
		p.Do("lock", duelKey, "read", "lock")
		requireJavaKeepsItsRead(t, p, path)
	},
	"nor after another has": func(t *testing.T, p *jvm.Peer, path string, _ *Segment) {
		killHolding(t, path, "View")
		p.Do("close")
		other := jvm.Start(t)
		other.Do("recover", path)
		other.Do("lock", duelKey, "read", "lock")
		requireJavaKeepsItsRead(t, other, path)
	},
	"a dead writer is reported and left": func(t *testing.T, p *jvm.Peer, path string, s *Segment) {
		pid := killHolding(t, path, "Write")
		m := recovered(t, path)
		require.Equal(t, []locktable.Party{{PID: pid, Mode: rwulock.Write, Dead: true}}, statusOf(t, m).Suspects)
		_, err := m.Get(briefly(t), long(duelKey), nil)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorContains(t, err, "died")
		require.Equal(t, "false", p.Do("lock", duelKey, "read", "try").Result)
		p.Do("lock", duelKey, "close")

		require.True(t, proctest.Must(m.Table().Force(t.Context(), SegmentGroup, s.Index(), s.State(), 0)))
		require.Equal(t, "42", p.Do("get", duelKey).Result)
	},
}

func TestLiveDeathsOfTrackedProcesses(t *testing.T) {
	p := jvm.Start(t)
	for name, play := range deaths {
		t.Run(name, func(t *testing.T) {
			p, path := p.For(t), newPath(t)
			p.Do("open", path, "segments=4")
			p.Do("fill", 0, 50)
			play(t, p, path, mustOpen(t, OpenReadOnly, path).SegmentFor(long(duelKey)))
		})
	}
}
