package compat

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

var (
	kills      = flag.Int("kills", 0, "how many writers each kill test kills, if not a few")
	seed       = flag.Uint64("seed", 1, "of the kill and damage tests")
	killedOn   = flag.String("release", jvm.Current, "of Chronicle Map, for the kill tests")
	stops      = flag.Int("stops", 20, "how often the test of the agent stops a JVM")
	exhaustive = flag.Bool("exhaustive", false, "try every shape on every release, and stop every repair at every store, and not a sample")
)

// A writer in the kill tests has the keys that leave one remainder by the parts. For each key a
// journal has the version that was last begun, and the one last acknowledged. Zero is a removal.
const (
	journalKeys, journalParts = 1800, 9
	victim, survivor          = 0, 1
	// A JVM with several threads has a part for each.
	survivingCrew, killedCrew = 1, 4
)

var ways = []string{"put", "nest", "iterate"}

func versionOf(key, version int64) string {
	return fmt.Sprintf("%d:%d:%s", key, version, strings.Repeat(string(rune('a'+version%26)), int(version%200)))
}

func mapJournal(path string) (*mapped.File, []byte) {
	f := proctest.Must(mapped.Open(path, mapped.Options{}))
	return f, proctest.Must(f.Map(0, 16*journalKeys))
}

func keepOpen(args []string) error {
	defer proctest.Must(OpenTracked(context.Background(), args[0])).Close()
	fmt.Println("open")
	proctest.Hear()
	return nil
}

// stopInPut stops before a given store of a put that needs a new tier.
func stopInPut(args []string) error {
	m, stores := proctest.Must(OpenTracked(context.Background(), args[0])), proctest.Must(strconv.Atoi(args[1]))
	m.data.BeforeStore = func() {
		if stores--; stores == 0 {
			fmt.Println("stopped")
			proctest.Hear()
		}
	}
	return m.Put(context.Background(), []byte("new"), make([]byte, 370))
}

// stopInRepair repairs on proof, and stops before a given store, or else at the end.
func stopInRepair(args []string) error {
	_, site, err := openSite(context.Background(), args[0], true)
	if err != nil {
		return err
	}
	stores := proctest.Must(strconv.Atoi(args[1]))
	_, err = site.Repair(context.Background(), rescue.Options{MendMap: true, BeforeStore: func() {
		if stores--; stores == 0 {
			fmt.Println("stopped")
			proctest.Hear()
		}
	}})
	fmt.Println("done")
	return err
}

func writeWithJournal(args []string) error {
	ctx, open := context.Background(), map[string]opener{"plain": Open, "tracked": OpenTracked, "beside agents": OpenTracked}[args[3]]
	raw := proctest.Must(open(ctx, args[0]))
	if args[3] != "beside agents" {
		raw.AllowGrowth() // the survivor has one thread
	}
	m := proctest.Must(As[int64, string](raw))
	_, notes := mapJournal(args[1])
	r := rand.New(rand.NewPCG(proctest.Must(strconv.ParseUint(args[2], 10, 64)), 0))
	fmt.Println("writing")
	for {
		key, version := r.Int64N(journalKeys/journalParts)*journalParts+victim, r.Int64N(1<<30)*min(r.Int64N(8), 1)
		value := versionOf(key, version)
		word.In(notes, 16*key).Store(uint64(version))
		var err error
		if version == 0 {
			err = m.Remove(ctx, key)
		} else {
			err = m.Put(ctx, key, value)
		}
		if err != nil && !errors.Is(err, ErrNotFound) {
			return err
		}
		word.In(notes, 16*key+8).Store(uint64(version))
	}
}

// A killing is a map that a JVM reads and writes throughout, while others are killed.
type killing struct {
	*rand.Rand
	t                    *testing.T
	p                    *jvm.Peer
	m                    *Map
	path, journal, shape string
	shapes               []string
	notes                []byte
	counts               map[string]int
}

var killingShapes = []string{
	// Far too small, so that writers keep adding tiers and moving entries between them.
	"value=string segments=4 entries=64 bloat=900 chunkSize=8 entriesPerSegment=16 chunksPerTier=64",
	// Roomy, so that they spend their time on stores and not on searching.
	"value=string segments=4 entries=1000 valueSize=120 bloat=9",
}

// renew begins with an empty map, since a full one no longer grows.
func (k *killing) renew(open opener) {
	if k.m != nil {
		k.finish()
	}
	dir := proctest.LeasableDir(k.t)
	k.shape = k.shapes[k.IntN(len(k.shapes))]
	k.path, k.journal = filepath.Join(dir, "map.cm3"), filepath.Join(dir, "journal")
	require.NoError(k.t, os.WriteFile(k.journal, make([]byte, 16*journalKeys), 0o600))
	var f *mapped.File
	f, k.notes = mapJournal(k.journal)
	k.t.Cleanup(func() { f.Close() })
	k.p.Do("open", k.path, options(k.shape))
	k.m = mustOpen(k.t, open, k.path)
}

func (k *killing) startSurvivor() {
	k.p.Do("start", "load", "journal", k.journal, survivor, journalParts, "put", journalKeys, 0, k.Int64())
}

// startCrew has a JVM work in each of the ways, on threads that are named after them.
func (k *killing) startCrew(p *jvm.Peer, first int) {
	for i, way := range ways {
		p.Do("start", way, "journal", k.journal, first+i, journalParts, way, journalKeys, 0, k.Int64())
	}
}

func (k *killing) stopCrew(p *jvm.Peer) {
	for _, way := range ways {
		p.Do("stop", way)
	}
}

func (k *killing) checkCrew(first int64) {
	for i := range int64(len(ways)) {
		k.check(first + i)
	}
}

// awaitRounds waits until a thread has done so many more.
func (k *killing) awaitRounds(p *jvm.Peer, thread string, n int64) {
	n += p.Do("progress", thread).Int("")
	proctest.Until(k.t, "thread "+thread+" goes on", func() bool {
		if p.Do("done", thread).Result == "true" {
			p.Do("join", thread) // it has thrown
		}
		return p.Do("progress", thread).Int("") >= n
	})
}

func (k *killing) finish() {
	k.p.Do("stop", "load")
	k.check(survivor)
	requireSame(k.t, k.m, askJava(k.p))
	requireFree(k.t, k.m)
	require.NoError(k.t, k.m.Close())
	k.m = nil
}

// check requires each of a writer's keys to be as acknowledged, or else to have been in the writing.
func (k *killing) check(writer int64) {
	all, inFlight := contents(k.t, k.m), 0
	for key := writer; key < journalKeys; key += journalParts {
		begun, acknowledged := int64(binary.LittleEndian.Uint64(k.notes[16*key:])), int64(binary.LittleEndian.Uint64(k.notes[16*key+8:]))
		var has int64
		if stored, ok := all[string(long(key))]; ok {
			value := ParseString([]byte(stored))
			has = proctest.Must(strconv.ParseInt(strings.Split(value, ":")[1], 10, 64))
			require.Equal(k.t, versionOf(key, has), value)
		}
		if begun == acknowledged {
			require.Equal(k.t, acknowledged, has, "key %d", key)
			continue
		}
		inFlight++
		require.Contains(k.t, []int64{0, begun, acknowledged}, has, "key %d", key)
		copy(k.notes[16*key:], AppendLong(long(has), has))
	}
	if writer != victim && ways[(writer-survivingCrew)%3] == "nest" {
		inFlight--
	}
	require.LessOrEqual(k.t, inFlight, 1)
}

// awaited returns the lock for which the survivor is spinning, "segment" or "global", or else ""
// once it has made so many changes that no segment can be stuck.
func (k *killing) awaited() (lock string) {
	from := k.p.Do("progress", "load").Int("")
	var since jvm.Reply
	proctest.Until(k.t, "the survivor goes on or waits", func() bool {
		now := k.p.Do("spinning", "load")
		if lock = ""; now.Int("progress") > from+100 {
			return true
		}
		if len(now.Rows) == 0 || len(since.Rows) == 0 || now.Int("progress") != since.Int("progress") {
			since = now
			return false
		}
		lock = now.Rows[0][0]
		return lock == since.Rows[0][0] && time.Duration(now.Int("cpu")-since.Int("cpu")) > 2*time.Millisecond
	})
	return lock
}

// repair follows a kill. In place of a long observation, which would make sure that a hold is not
// the survivor's, it waits until that is stuck itself.
func (k *killing) repair() {
	k.counts["kills"]++
	for lock, first := k.awaited(), true; lock != ""; lock, first = k.awaited(), false {
		if first {
			k.counts["kills that left the map stuck"]++
		}
		o := RepairOptions{Observation: time.Nanosecond, EveryLock: true}
		if lock == "global" { // it holds a segment meanwhile
			o.Locks = map[int]rwulock.State{GlobalSegment: 0}
		}
		for i := range k.m.header.Segments {
			if s := k.m.stateOf(i); s.Readers() > 0 && s.Waiters() > 0 {
				o.Observation = time.Second // it may be upgrading, and needs time to go on
			}
		}
		// A tracked writer gets a chance to be proven dead.
		o.Force = k.m.tracker == nil || !proctest.Must(k.plan(o)).Complete()
		if o.Force && k.m.tracker != nil && first {
			k.counts["kills of a tracked writer that needed force"]++
		}
		for _, l := range proctest.Must(Repair(k.t.Context(), k.path, o)).Locks {
			if l.Left != "" {
				continue
			}
			k.counts["entries lost"] += l.Lost
			for _, f := range l.Faults {
				k.counts["faults of kind "+string(f.Kind)]++
			}
			if l.Segment == GlobalSegment && l.State != 0 {
				k.counts["global locks"]++
			}
		}
	}
	// A tier is adopted only once each holder is seen to go on, which a short observation can miss.
	for _, l := range mustRepair(k.t, k.path, RepairOptions{Observation: proctest.Patience}).Locks {
		k.counts["faults of kind "+string(l.Faults[0].Kind)]++
	}
	requireSound(k.t, k.path)
	k.check(victim)
	k.checkCrew(killedCrew)
}

func (k *killing) plan(o RepairOptions) (*RepairReport, error) {
	require.NoError(k.t, k.m.Table().Recover(k.t.Context()))
	o.DryRun = true
	return Repair(k.t.Context(), k.path, o)
}

func newKilling(t *testing.T) *killing { return killingBeside(t, jvm.BorrowVersion(t, *killedOn)) }

func killingBeside(t *testing.T, p *jvm.Peer) *killing {
	k := &killing{Rand: rand.New(rand.NewPCG(*seed, 0)), t: t, p: p, shapes: killingShapes, counts: map[string]int{}}
	k.warmUp(k.p)
	t.Cleanup(func() { t.Logf("seed %d: %s", *seed, proctest.Must(json.Marshal(k.counts))) })
	return k
}

// warmUp has a JVM load its classes, which it would else do under the global lock.
func (k *killing) warmUp(p *jvm.Peer) {
	p.Do("open", newPath(k.t), options(killingShapes[0]))
	p.Do("churn", 30, 60, 1)
}

func (k *killing) awaitRandomMoment() {
	time.Sleep(time.Duration(k.Int64N(int64(4 * time.Millisecond))))
}

func TestLiveKillsOfAGoWriter(t *testing.T) {
	k := newKilling(t)
	for i := range cmp.Or(*kills, 50) {
		how := []string{"plain", "tracked"}[i/25%2]
		if i%25 == 0 {
			k.renew(map[string]opener{"plain": Open, "tracked": OpenTracked}[how])
			k.startSurvivor()
		}
		child := proctest.Start(t, "journal", k.path, k.journal, fmt.Sprint(k.Uint64()), how)
		child.Expect("writing")
		k.awaitRandomMoment()
		child.Kill()
		require.Equal(t, -1, child.Cmd.ProcessState.ExitCode(), "%v", child.Wait())
		stuck := k.counts["kills that left the map stuck"]
		k.repair()
		if how == "tracked" {
			k.counts["kills of a tracked writer that left the map stuck"] += k.counts["kills that left the map stuck"] - stuck
		}
	}
	k.finish()
	require.Positive(t, k.counts["kills that left the map stuck"])
}

func TestLiveKillsOfAJVM(t *testing.T) {
	k := newKilling(t)
	for i := 0; i < cmp.Or(*kills, 2) || k.counts["kills that left the map stuck"] == 0; i++ {
		k.renew(Open)
		p := jvm.BorrowVersion(t, *killedOn)
		k.warmUp(p)
		p.Do("open", k.path, options(k.shape))
		k.startSurvivor()
		p.Do("start", "load", "journal", k.journal, victim, journalParts, "put", journalKeys, 0, k.Int64())
		k.awaitRounds(p, "load", 1+k.Int64N(1<<k.IntN(14))) // while the map grows, or after
		k.awaitRandomMoment()
		p.Kill()
		k.repair()
		k.finish()
	}
}

// A survivor that nests holds one lock while it waits for another, so force must not choose.
func TestLiveKillsOfAJVMWithSeveralThreads(t *testing.T) {
	k := newKilling(t)
	k.shapes = killingShapes[1:] // two JVMs that both lengthen a file can ruin it
	for i := 0; i < cmp.Or(*kills, 2) || k.counts["kills that left the map stuck"] == 0; i++ {
		k.renew(Open)
		p := jvm.BorrowVersion(t, *killedOn)
		p.Do("open", k.path, options(k.shape))
		if i%4 == 1 {
			k.startCrew(k.p, survivingCrew)
		} else {
			k.startSurvivor()
		}
		k.startCrew(p, killedCrew)
		for _, way := range ways {
			k.awaitRounds(p, way, 1+k.Int64N(1<<k.IntN(8)))
		}
		k.awaitRandomMoment()
		if p.Kill(); i%4 != 1 {
			k.repair()
			k.finish()
			continue
		}
		k.counts["kills"]++
		r := proctest.Must(Repair(t.Context(), k.path, RepairOptions{Force: true, Observation: time.Second}))
		if len(r.Locks) > 0 {
			k.counts["kills that left the map stuck"]++
		}
		if r.Complete() {
			k.stopCrew(k.p)
			k.p.Do("close")
		} else {
			k.counts["kills after which force would not choose"]++
			require.True(t, slices.ContainsFunc(r.Locks, func(l LockRepair) bool { return l.Left == LeftBlocked }), "%+v", r)
			for _, way := range ways {
				k.p.Do("spinning", way) // it has not thrown
			}
			k.p.Kill()
			k.p = jvm.BorrowVersion(t, *killedOn)
		}
		mustRepair(t, k.path, RepairOptions{Force: true, EveryLock: true, Observation: time.Nanosecond})
		requireSound(t, k.path)
		k.checkCrew(survivingCrew)
		k.checkCrew(killedCrew)
		requireFree(t, k.m)
		require.NoError(t, k.m.Close())
		k.m = nil
	}
}
