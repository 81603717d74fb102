package compat

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/ledger"
	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/locktable"
)

// A healing is a killing in which nobody but the agents' watchers repairs.
type healing struct {
	*killing
	outages []time.Duration
}

func newHealing(t *testing.T) *healing {
	h := &healing{killing: killingBeside(t, withAgent(t, *killedOn, ""))}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(h.p.Stderr())
		}
	})
	return h
}

// begin opens a new map, and leaves it to the caller to start the work.
func (h *healing) begin() {
	h.renew(OpenTracked)
	awaitWatcher(h.t, h.p, h.path)
}

func (h *healing) end() {
	h.stopCrew(h.p)
	h.awaitTidy()
	requireSound(h.t, h.path)
	h.check(victim)
	h.checkCrew(survivingCrew)
	h.checkCrew(killedCrew)
	requireSame(h.t, h.m, askJava(h.p))
	h.p.Do("close")
	require.NoError(h.t, h.m.Close())
	h.m = nil
}

// awaitTidy waits for the watcher to deal with what holds nobody up too.
func (h *healing) awaitTidy() {
	proctest.Until(h.t, "no tier is lost and no word is set", func() bool {
		orphans, _, err := h.m.data.Orphans()
		return err == nil && len(orphans) == 0 && isFree(h.m)
	})
}

func (h *healing) startJVM() *jvm.Peer {
	p := withAgent(h.t, *killedOn, "")
	h.warmUp(p)
	p.Do("open", h.path, options(h.shape))
	return p
}

func (h *healing) startGo() *proctest.Child {
	child := proctest.Start(h.t, "journal", h.path, h.journal, fmt.Sprint(h.Uint64()), "beside agents")
	child.Expect("writing")
	return child
}

// awaitMoment is a random one, or now and then one at which the global lock is held, or a lock by Go.
func (h *healing) awaitMoment() {
	aim := []func() bool{
		func() bool { h.awaitRandomMoment(); return true },
		func() bool { return h.m.GlobalState() != 0 },
		func() bool {
			return slices.ContainsFunc(proctest.Must(h.m.Table().Status()), func(s locktable.Status) bool { return len(s.Holders) > 0 })
		},
	}[h.IntN(3)]
	for end := time.Now().Add(30 * time.Millisecond); !aim() && time.Now().Before(end); {
		runtime.Gosched()
	}
}

// kill notes how long it is until the survivors have begun and ended a change in each segment,
// and the global lock is free.
func (h *healing) kill(pid int, reap func()) {
	open := map[int][]int64{}
	for key := range int64(journalKeys) {
		if part := key % journalParts; part >= survivingCrew && part < killedCrew {
			segment := h.m.SegmentFor(long(key)).Index()
			open[segment] = append(open[segment], key)
		}
	}
	h.awaitMoment()
	began := time.Now()
	require.NoError(h.t, syscall.Kill(pid, syscall.SIGKILL))
	reap()
	before := slices.Clone(h.notes)
	changed := func(key int64) bool {
		begun := word.In(h.notes, 16*key).Load()
		return begun != binary.LittleEndian.Uint64(before[16*key:]) && begun == word.In(h.notes, 16*key+8).Load()
	}
	proctest.Until(h.t, "the survivors go on", func() bool {
		maps.DeleteFunc(open, func(_ int, keys []int64) bool { return slices.ContainsFunc(keys, changed) })
		return len(open) == 0
	})
	proctest.Until(h.t, "the global lock is free", func() bool { return h.m.GlobalState() == 0 })
	h.outages = append(h.outages, time.Since(began))
	for _, way := range ways {
		h.awaitRounds(h.p, way, 2)
	}
}

func (h *healing) countRepairs(log string) {
	h.counts["segments released"] += strings.Count(log, ": released")
	for line := range strings.Lines(log) {
		if strings.HasPrefix(line, "global") && strings.Contains(line, ": released") {
			h.counts["segments released"]--
			h.counts["global locks released"]++
		}
	}
	require.NotContains(h.t, log, "by force")
}

// A quarter of those killed are JVMs, which take far longer to start.
func TestLiveAgentHealsAfterKills(t *testing.T) {
	h := newHealing(t)
	for len(h.outages) < cmp.Or(*kills, 8) {
		h.begin()
		p := h.startJVM()
		h.startCrew(h.p, survivingCrew)
		h.startCrew(p, killedCrew)
		jvmAt := h.IntN(2) * h.IntN(4) // mostly first, while the map grows
		for i := range 4 {
			if i == jvmAt {
				h.awaitRounds(p, ways[h.IntN(2)], 1+h.Int64N(1<<h.IntN(10)))
				h.kill(p.Pid(), p.Kill)
				h.checkCrew(killedCrew)
				h.counts["JVMs killed"]++
				continue
			}
			child := h.startGo()
			h.kill(child.Cmd.Process.Pid, child.Kill)
			require.Equal(t, -1, child.Cmd.ProcessState.ExitCode(), "%v", child.Wait())
			h.check(victim)
			h.counts["Go writers killed"]++
		}
		h.end()
		h.countRepairs(p.Stderr())
	}
	h.countRepairs(h.p.Stderr())
	require.Positive(t, h.counts["segments released"])
	slices.Sort(h.outages)
	n := len(h.outages)
	t.Logf("from a kill to the next puts: median %v, 99th percentile %v, longest %v", h.outages[n/2], h.outages[(n*99-1)/100], h.outages[n-1])
}

// claimEverything leaves the ledger of a dead JVM that may have had any part of any word, so
// that nothing but their own records protects the living.
func claimEverything(t *testing.T, m *Map) {
	locks := m.Header().Segments + 1
	header := append(binary.LittleEndian.AppendUint32([]byte("SEGLOCKJ\x01\x00\x00\x00"), uint32(locks)), make([]byte, 48)...)
	line := append(bytes.Repeat(long(9), 4), make([]byte, 32)...)
	aside := filepath.Join(filepath.Dir(pathOf(m)), "aside")
	require.NoError(t, os.WriteFile(aside, append(header, bytes.Repeat(line, locks)...), 0o600))
	require.NoError(t, os.Rename(aside, pathOf(m)+ledger.Suffix+"000000000001"))
}

// hasTurn reports whether a process is in the midst of a repair.
func hasTurn(t *testing.T, pid int) bool {
	return bytes.Contains(readFile(t, "/proc/locks"), []byte("FLOCK  ADVISORY  WRITE "+strconv.Itoa(pid)+" "))
}

func TestLiveAgentNeverRobsAStoppedJVM(t *testing.T) {
	h, other := newHealing(t), withAgent(t, *killedOn, "=repair=off")
	h.warmUp(other)
	for h.counts["stops"] < *stops {
		h.begin()
		other.Do("open", h.path, options(h.shape))
		h.startCrew(h.p, survivingCrew)
		h.startCrew(other, killedCrew)
		for i := range 20 {
			var child *proctest.Child
			if i%2 == 0 {
				child = h.startGo()
			}
			stopped, watcher := []*jvm.Peer{h.p, other}[h.IntN(2)], awaitWatcher(t, h.p, h.path)
			if h.awaitMoment(); child != nil {
				require.NoError(t, child.Cmd.Process.Kill())
			}
			require.NoError(t, syscall.Kill(stopped.Pid(), syscall.SIGSTOP))
			h.counts["stops"]++
			claimEverything(t, h.m)
			// Long enough for two looks of the watcher, and far short of Java's 2 s for the global lock.
			for end := time.Now().Add(50 * time.Millisecond); time.Now().Before(end); time.Sleep(200 * time.Microsecond) {
				if child != nil && hasTurn(t, watcher) {
					time.Sleep(time.Duration(h.Int64N(int64(3 * time.Millisecond))))
					require.NoError(t, syscall.Kill(watcher, syscall.SIGKILL))
					h.counts["watchers killed in a repair"]++
					break
				}
			}
			require.NoError(t, syscall.Kill(stopped.Pid(), syscall.SIGCONT))
			for _, way := range ways[:2] {
				h.awaitRounds(stopped, way, 2)
			}
			if child != nil {
				child.Kill()
				h.check(victim)
			}
		}
		h.stopCrew(other)
		other.Do("close")
		h.end()
	}
	h.countRepairs(h.p.Stderr())
}

func TestLiveAgentHealsAfterAllAreKilledAtOnce(t *testing.T) {
	h := newHealing(t)
	for range cmp.Or(*kills, 1) {
		h.begin()
		require.NoError(t, h.m.Close())
		h.startCrew(h.p, survivingCrew)
		child, watcher := h.startGo(), awaitWatcher(t, h.p, h.path)
		h.awaitRounds(h.p, "nest", 1+h.Int64N(1<<h.IntN(10)))
		for _, pid := range []int{h.p.Pid(), watcher, child.Cmd.Process.Pid} {
			require.NoError(t, syscall.Kill(pid, syscall.SIGKILL))
		}
		h.p.Kill()
		child.Kill()
		if h.IntN(2) == 0 { // either may be back first
			h.m = mustOpen(t, OpenTracked, h.path)
			h.p = h.startJVM()
		} else {
			h.p = h.startJVM()
			h.m = mustOpen(t, OpenTracked, h.path)
		}
		h.checkCrew(survivingCrew)
		h.startCrew(h.p, survivingCrew)
		h.awaitRounds(h.p, "iterate", 2)
		h.end()
		h.countRepairs(h.p.Stderr())
	}
}
