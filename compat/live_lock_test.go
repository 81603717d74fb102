package compat

import (
	"context"
	"fmt"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

// A duel is one segment, locked by Go and through Java's queryContext.
type duel struct {
	*testing.T
	p *jvm.Peer
	s *Segment
}

const duelKey = 42

// java runs a lock command on a named JVM thread.
func (d duel) java(thread string, mode rwulock.Mode, action string) string {
	d.p.Do("start", thread, "lock", duelKey, mode, options(action))
	return d.p.Do("join", thread).Result
}

func (d duel) javaLeaves(thread string) {
	d.p.Do("start", thread, "lock", duelKey, "close")
	d.p.Do("join", thread)
}

// requireJavaGets checks which modes a newcomer in the JVM can take.
func (d duel) requireJavaGets(can func(rwulock.Mode) bool) {
	d.Helper()
	for _, mode := range modes {
		for _, action := range []string{"try", "try 3"} {
			require.Equal(d, strconv.FormatBool(can(mode)), d.java("newcomer", mode, action), "%v on %v", mode, d.s.State())
			d.javaLeaves("newcomer")
		}
	}
}

// requireGoGets checks which modes a newcomer in Go can take.
func (d duel) requireGoGets(can func(rwulock.Mode) bool) {
	d.Helper()
	for _, mode := range modes {
		l := in(d.s, mode)
		require.Equal(d, can(mode), proctest.Must(l.try()), "%v on %v", mode, d.s.State())
		if !can(mode) {
			require.ErrorIs(d, l.lock(briefly(d)), context.DeadlineExceeded)
			continue
		}
		require.NoError(d, l.unlock())
		require.NoError(d, l.lock(d.Context()))
		require.NoError(d, l.unlock())
	}
}

// beside says which modes can be had beside one that is held.
func beside(held rwulock.Mode) func(rwulock.Mode) bool {
	return func(wanted rwulock.Mode) bool {
		return min(held, wanted) == rwulock.Read && max(held, wanted) != rwulock.Write
	}
}

func nothing(rwulock.Mode) bool { return false }

var duels = map[string]func(duel){
	"Go holds": func(d duel) {
		for _, held := range modes {
			require.NoError(d, in(d.s, held).lock(d.Context()))
			d.requireJavaGets(beside(held))
			require.NoError(d, in(d.s, held).unlock())
		}
	},
	"Java holds": func(d duel) {
		for _, held := range modes {
			d.java("holder", held, "lock")
			d.requireGoGets(beside(held))
			d.javaLeaves("holder")
		}
	},
	"a waiting Go writer turns Java's readers away": func(d duel) {
		d.java("holder", rwulock.Read, "lock")
		writer := async(func() error { return d.s.WriteLock(d.Context()) })
		untilWaiting(d, d.s)
		d.requireJavaGets(nothing)
		d.javaLeaves("holder")
		require.NoError(d, <-writer)
		require.NoError(d, d.s.WriteUnlock())
	},
	"a waiting Java writer turns Go's readers away": func(d duel) {
		require.NoError(d, d.s.ReadLock(d.Context()))
		d.p.Do("start", "writer", "lock", duelKey, "write", "lock")
		untilWaiting(d, d.s)
		d.requireGoGets(nothing)
		require.NoError(d, d.s.ReadUnlock())
		d.p.Do("join", "writer")
		d.javaLeaves("writer")
	},
	"Go upgrades and downgrades": func(d duel) {
		d.java("holder", rwulock.Read, "lock")
		require.NoError(d, d.s.UpdateLock(d.Context()))
		require.ErrorIs(d, d.s.Upgrade(briefly(d)), context.DeadlineExceeded)
		d.requireJavaGets(beside(rwulock.Update))
		upgrade := async(func() error { return d.s.Upgrade(d.Context()) })
		untilWaiting(d, d.s)
		d.javaLeaves("holder")
		require.NoError(d, <-upgrade)
		d.requireJavaGets(beside(rwulock.Write))
		require.NoError(d, d.s.DowngradeWriteToUpdate())
		d.requireJavaGets(beside(rwulock.Update))
		require.NoError(d, d.s.DowngradeUpdateToRead())
		d.requireJavaGets(beside(rwulock.Read))
		require.True(d, proctest.Must(d.s.TryUpgradeReadToWrite()))
		require.NoError(d, d.s.DowngradeWriteToRead())
		d.requireJavaGets(beside(rwulock.Read))
		require.NoError(d, d.s.ReadUnlock())
	},
	"Java upgrades and downgrades": func(d duel) {
		require.NoError(d, d.s.ReadLock(d.Context()))
		d.java("holder", rwulock.Update, "lock")
		require.Equal(d, "false", d.java("holder", rwulock.Write, "try 3"))
		d.p.Do("start", "holder", "lock", duelKey, "write", "lock")
		untilWaiting(d, d.s)
		require.NoError(d, d.s.ReadUnlock())
		d.p.Do("join", "holder")
		for held := rwulock.Write; held >= rwulock.Read; held-- {
			d.requireGoGets(beside(held))
			d.java("holder", held, "unlock")
		}
		d.javaLeaves("holder")
	},
}

func TestLiveLocks(t *testing.T) {
	p, path := jvm.Borrow(t), newPath(t)
	p.Do("open", path, "segments=7")
	for how, open := range lockingOpeners {
		m := mustOpen(t, open, path)
		for name, play := range duels {
			t.Run(fmt.Sprint(how, "/", name), func(t *testing.T) {
				play(duel{t, p.For(t), m.SegmentFor(long(duelKey))})
				requireFree(t, m)
			})
		}
	}
}

func TestLiveJavaNeedsTheGlobalLockToGrow(t *testing.T) {
	p, path := jvm.Borrow(t), newPath(t)
	p.Do("open", path, options("segments=1 entries=10 bloat=50"))
	m := mustOpen(t, Open, path)
	require.NoError(t, proctest.Must(m.GlobalLock()).Write(t.Context(), func() error {
		_, err := p.Call("fill", 0, 100)
		require.ErrorContains(t, err, "Failed to acquire")
		return nil
	}))
	p.Do("fill", 0, 100)
	requireSame(t, m, askJava(p))
}
