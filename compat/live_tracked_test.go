package compat

import (
	"context"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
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
	"without a survivor it is reported and left": func(t *testing.T, _ *jvm.Peer, path string, s *Segment) {
		pid := killHolding(t, path, "View")
		require.Equal(t, []locktable.Party{{PID: pid, Mode: rwulock.Read, Dead: true}}, statusOf(t, recovered(t, path)).Suspects)
		require.EqualValues(t, 1, s.State())
	},
	"nothing is undone after a recovery that the dead held up": func(t *testing.T, p *jvm.Peer, path string, _ *Segment) {
		p.Do("close")
		child := proctest.Start(t, "use", path, "View")
		child.Expect("holding")
		p.Do("start", "r", "recover", path)
		proctest.Until(t, "the recovery has marked the header", func() bool { return readFile(t, path)[11]&0x80 != 0 })
		// As under relatime or noatime, nothing that the recovery still does changes this.
		require.NoError(t, os.Chtimes(path, time.Now().Add(time.Hour), time.Time{}))
		time.Sleep(120 * time.Millisecond) // lets the reader see the file's times, and makes no difference if it does not
		child.Kill()
		p.Do("join", "r")
		p.Do("lock", duelKey, "read", "lock")
		requireJavaKeepsItsRead(t, p, path)
	},
	"a dead waiter is undone": func(t *testing.T, p *jvm.Peer, path string, s *Segment) {
		survivor := mustOpen(t, OpenTracked, path)
		p.Do("lock", duelKey, "read", "lock")
		proctest.Until(t, "a kill falls between two steps", func() bool {
			child := proctest.Start(t, "use", path, "Write")
			untilWaiting(t, s)
			child.Kill()
			require.NoError(t, survivor.Table().Recover(t.Context()))
			if len(statusOf(t, survivor).Suspects) == 0 {
				return true
			}
			require.True(t, proctest.Must(survivor.Table().Force(t.Context(), SegmentGroup, s.Index(), s.State(), 1)))
			return false
		})
		requireJavaKeepsItsRead(t, p, path)
	},
	"a dead reader is undone only once": func(t *testing.T, p *jvm.Peer, path string, s *Segment) {
		p.Do("lock", duelKey, "read", "lock")
		mustOpen(t, OpenTracked, path)
		child := proctest.Start(t, "use", path, "View")
		child.Expect("holding")
		require.Equal(t, 2, s.State().Readers())
		child.Kill()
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
		other := jvm.Borrow(t)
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
	p := jvm.Borrow(t)
	for name, play := range deaths {
		t.Run(name, func(t *testing.T) {
			p, path := p.For(t), newPath(t)
			p.Do("open", path, "segments=4")
			p.Do("fill", 0, 50)
			play(t, p, path, mustOpen(t, OpenReadOnly, path).SegmentFor(long(duelKey)))
		})
	}
}
