package compat

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
)

func untilNotReady(t *testing.T, path, cause string) {
	proctest.Until(t, "the file says: "+cause, func() bool {
		m, err := OpenReadOnly(briefly(t), path)
		if err == nil {
			require.NoError(t, m.Close())
		}
		return errors.Is(err, ErrNotReady) && strings.Contains(err.Error(), cause)
	})
}

// untilBlockedOnAFileLock waits until the kernel lists the JVM as waiting, where it can tell.
func untilBlockedOnAFileLock(t *testing.T, p *jvm.Peer) {
	waiting := regexp.MustCompile(fmt.Sprintf(`-> POSIX +ADVISORY +WRITE %d `, p.Pid()))
	proctest.Until(t, "the JVM waits for the file lock", func() bool {
		return runtime.GOOS != "linux" || waiting.Match(readFile(t, "/proc/locks"))
	})
}

func TestLiveRecoveryWaitsWhileGoHasTheMapOpen(t *testing.T) {
	p, path := jvm.Borrow(t), samplePath(t, "long-long")
	m := mustOpen(t, Open, path)
	// Neither of these may drop the file lock, as they would a classic one.
	require.NoError(t, mustOpen(t, Open, path).Close())
	readFile(t, path)
	s := segmentAt(m, 0)
	require.NoError(t, s.ReadLock(t.Context()))

	p.Do("start", "r", "recover", path)
	untilNotReady(t, path, "recovery")
	untilBlockedOnAFileLock(t, p)
	require.Equal(t, "false", p.Do("done", "r").Result)
	require.NoError(t, s.ReadUnlock(), "the lock was not reset")

	require.NoError(t, m.Close())
	p.Do("join", "r")
	requireSame(t, mustOpen(t, Open, path), askJava(p))
}

func TestLiveKilledRecoveryIsNamed(t *testing.T) {
	p, path := jvm.Borrow(t), samplePath(t, "long-long")
	m := mustOpen(t, Open, path)
	p.Do("start", "r", "recover", path)
	untilNotReady(t, path, "recovery")
	p.Kill()

	_, err := Open(briefly(t), path)
	require.ErrorIs(t, err, ErrNotReady)
	require.ErrorContains(t, err, "was killed")
	require.EqualValues(t, 7, getLong(t, m, 7), "who has it open carries on")
}

func TestLiveOpeningBesideRacingCreators(t *testing.T) {
	creators := []*jvm.Peer{jvm.Borrow(t), jvm.Borrow(t)}
	for round := range 6 {
		path := newPath(t)
		if round%2 == 0 {
			path = writeFile(t, nil)
		}
		for _, p := range creators {
			p.Do("start", "c", "open", path, options("segments=64 entries=200000"))
		}
		var m *Map
		proctest.Until(t, "the map opens", func() bool {
			var err error
			if m, err = Open(t.Context(), path); !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, chronicle.ErrEmpty) {
				require.NoError(t, err)
			}
			return err == nil
		})
		s := m.SegmentFor(long(1))
		require.NoError(t, s.WriteLock(t.Context()))
		for _, p := range creators {
			p.Do("join", "c")
			require.Equal(t, "false", p.Do("lock", 1, "read", "try").Result, "nobody zeroed the word")
			p.Do("close")
		}
		require.NoError(t, s.WriteUnlock())
		require.NoError(t, m.Close())
	}
}

func TestLiveKilledCreatorIsNamed(t *testing.T) {
	jvm.Require(t)
	proctest.Until(t, "a creator is killed in mid-work", func() bool {
		p, path := jvm.Start(t), writeFile(t, nil) // a new JVM is slow enough
		p.Do("start", "c", "open", path, options("segments=1024 entries=5000000"))
		proctest.Until(t, "the header is written", func() bool { return proctest.Must(os.Stat(path)).Size() > 0 })
		p.Kill()

		m, err := Open(briefly(t), path)
		if err == nil { // it was quicker than the kill
			require.NoError(t, m.Close())
			return false
		}
		require.ErrorIs(t, err, ErrNotReady)
		require.ErrorContains(t, err, "creator")
		return true
	})
}

func TestLiveSparseMapOfTenGiB(t *testing.T) {
	if math.MaxInt == math.MaxInt32 {
		t.Skip("it does not fit into the address space")
	}
	const shape = "value=bytes segments=16 entries=160 chunkSize=1048576 chunksPerTier=640 entriesPerSegment=64 sparse=true"
	p, path, snapshot := jvm.Borrow(t), newPath(t), newPath(t)
	p.Do("open", path, options(shape))
	p.Do("fill", 0, 50)
	java := askJava(p)
	m := mustOpen(t, Open, path)
	requireSame(t, m, java)

	stats, err := m.Snapshot(t.Context(), snapshot, SnapshotOptions{})
	require.NoError(t, err)
	require.Greater(t, stats.Size, int64(10<<30))
	require.Less(t, stats.Written, int64(1<<20))
	p.Do("open", snapshot, options(shape))
	require.Equal(t, java, askJava(p))
}
