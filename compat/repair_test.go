package compat

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/internal/race"
	"github.com/seglock/seglock/internal/rescue"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

// forced is for a file in which no living process holds a lock.
var forced = RepairOptions{Force: true, EveryLock: true, Observation: time.Nanosecond}

func mustRepair(t testing.TB, path string, o RepairOptions) *RepairReport {
	t.Helper()
	report, err := Repair(t.Context(), path, o)
	require.NoError(t, err)
	require.True(t, report.Complete(), "%+v", report)
	return report
}

func leave(m *Map, index int, bits uint64) { word.In(m.data.Mem, m.data.LockAt(index)).Store(bits) }

// A stage is a file on which one image after another is tried.
type stage struct {
	path string
	file *os.File
}

func newStage(t *testing.T) stage {
	path := filepath.Join(proctest.LeasableDir(t), "map.cm3")
	file := proctest.Must(os.Create(path))
	t.Cleanup(func() { file.Close() })
	return stage{path, file}
}

func (s stage) show(t testing.TB, image []byte) *Map {
	proctest.Must(s.file.WriteAt(image, 0))
	require.NoError(t, s.file.Truncate(int64(len(image))))
	return proctest.Must(Open(t.Context(), s.path))
}

// imagesOf returns the file as a kill before each store of fn would leave it, each once.
func imagesOf(m *Map, fn func()) (images [][]byte) {
	m.data.BeforeStore = func() {
		if image := proctest.Must(readThrough(m)); len(images) == 0 || !bytes.Equal(image, images[len(images)-1]) {
			images = append(images, image)
		}
	}
	fn()
	m.data.BeforeStore = nil
	return images
}

// repairOn is a forced Repair of an open map, whose stores can be watched.
func repairOn(t testing.TB, m *Map) *RepairReport {
	_, site, err := openSite(t.Context(), pathOf(m), true)
	require.NoError(t, err)
	defer site.Close()
	result, err := site.Repair(t.Context(), rescue.Options{Force: true, Every: true, Observation: 1, MendMap: true, BeforeStore: m.data.BeforeStore})
	if result.Saved != "" {
		defer os.Remove(result.Saved) // or thousands would slow each look for ledgers
	}
	require.NoError(t, err)
	report := reportOf(site, result, false)
	require.True(t, report.Complete(), "%+v", report)
	return report
}

func TestAWriterAndItsRepairStoppedAtEveryStore(t *testing.T) {
	changes := map[string]int{"3.20.84": 90, "long-long": 25, "int-double": 25, "aligned": 15, "set": 15, "counters": 15, "long-values": 10}
	met, slow := map[string]int{}, race.Enabled || testing.Short()
	if slow { // the race detector has nothing to add to one goroutine's stores
		changes = map[string]int{"3.20.84": 5}
	}
	for name, n := range changes {
		m, scene := openSample(t, name), newStage(t)
		w := newWalk(t, m, 7)
		for i := range n {
			key, value := w.next()
			if name == "3.20.84" && i%10 == 9 {
				value = make([]byte, 300)
			}
			before := maps.Clone(w.want)
			images := imagesOf(m, func() { w.apply(t, key, value) })
			check := func(got *Map) {
				after := contents(t, got)
				v, present := after[string(key)]
				old, existed := before[string(key)]
				if m.header.Checksums && !m.data.Flyweight() {
					require.True(t, !present || existed && v == old || value != nil && v == string(value), "%s: a torn value", name)
				} else if _, constant := m.data.ValueSize(); constant && value != nil {
					require.True(t, present || !existed, "%s: nothing tells against the entry", name)
				}
				if delete(after, string(key)); existed {
					after[string(key)] = old
				}
				require.Equal(t, before, after)
				requireFree(t, got)
				requireSound(t, scene.path)
				require.NoError(t, got.Close())
			}
			for _, image := range images {
				killed := scene.show(t, image)
				var report *RepairReport
				again := imagesOf(killed, func() { report = repairOn(t, killed) })
				check(killed)
				fresh := false
				for _, l := range report.Locks {
					for _, f := range l.Faults {
						text := strings.Map(func(r rune) rune { return max(r, '9') }, f.Text)
						text = strings.Join(strings.FieldsFunc(text, func(r rune) bool { return r == '9' }), " ")
						met[text]++
						fresh = fresh || met[text] <= 8
					}
				}
				if fresh || *exhaustive {
					for _, image := range again {
						killed := scene.show(t, image)
						repairOn(t, killed)
						check(killed)
					}
				}
			}
			runtime.GC() // which unmaps
		}
	}
	seen := strings.Join(slices.Collect(maps.Keys(met)), "\n")
	for _, want := range []string{"has two slots", "comes twice", "match its checksum", "as taken", "as free", "entries and has", "no segment", "first free tier", "size of the store"} {
		require.True(t, slow || strings.Contains(seen, want), want)
	}
}

// countersOf returns where an extra tier's counters lie.
func countersOf(m *Map, tier uint64) int64 {
	return m.data.BulksAt() + (int64(tier)-int64(m.header.Segments)-1)*m.data.TierSize + m.data.CountersAt
}

// lastLink returns where the last link of a segment's chain lies.
func lastLink(m *Map, file []byte, segment int) int64 {
	at := m.data.SegmentAt(segment) + 16
	for next := binary.LittleEndian.Uint64(file[at:]); next != 0; next = binary.LittleEndian.Uint64(file[at:]) {
		at = countersOf(m, next)
	}
	return at
}

// Java takes a tier under the global lock, and links it later. Meanwhile, and after its
// death, other segments take the following ones.
func TestAJVMKilledWhileItLinksATier(t *testing.T) {
	for _, linked := range []bool{false, true} {
		l, file := openSample(t, "tiers"), sampleBytes(t, "tiers")
		state := file[l.data.GlobalAt:]
		taken := uint64(state[11])
		state[11]++
		state[16]++
		if linked {
			binary.LittleEndian.PutUint64(file[lastLink(l, file, 1):], taken)
		}
		m := mustOpen(t, Open, writeFile(t, file))
		for n := int64(0); m.data.Global() == mustOpen(t, OpenReadOnly, writeFile(t, file)).data.Global(); n++ {
			if m.SegmentFor(long(n)).Index() == 0 {
				require.NoError(t, m.Put(t.Context(), long(n), make([]byte, 300)))
			}
		}
		want := contents(t, l)
		for e := range segmentAt(m, 0).All(t.Context()) {
			want[string(e.Key)] = string(e.Value)
		}
		leave(m, 1, word.Update)
		for _, image := range append(imagesOf(m, func() { repairOn(t, m) }), readFile(t, pathOf(m))) {
			again := mustOpen(t, Open, writeFile(t, image))
			mustRepair(t, pathOf(again), forced)
			requireSound(t, pathOf(again))
			require.Equal(t, want, contents(t, again))
			require.Equal(t, proctest.Must(segmentAt(l, 1).Counters()).Tiers+1, proctest.Must(segmentAt(again, 1).Counters()).Tiers)
		}
	}
}

func TestAnOrphanGoesIntoTheMiddleOfAChain(t *testing.T) {
	file, l := sampleBytes(t, "tiers"), openSample(t, "tiers")
	file[l.data.GlobalAt+11]++
	file[l.data.GlobalAt+16]++
	m := mustOpen(t, Open, writeFile(t, file))
	for n := range int64(8) {
		require.NoError(t, m.Put(t.Context(), long(n), make([]byte, 300)))
	}
	want := contents(t, m)
	require.Contains(t, proctest.Must(Verify(t.Context(), pathOf(m), VerifyOptions{})).Faults[0].Text, "in no segment's chain")
	for _, image := range append(imagesOf(m, func() { repairOn(t, m) }), readFile(t, pathOf(m))) {
		again := mustOpen(t, Open, writeFile(t, image))
		mustRepair(t, pathOf(again), forced)
		requireSound(t, pathOf(again))
		require.Equal(t, want, contents(t, again))
	}
}

// tear changes a value without its checksum.
func tear(t testing.TB, m *Map, key []byte) (segment int) {
	var e chronicle.Entry
	segment = m.SegmentFor(key).Index()
	require.NoError(t, m.find(segment, m.data.Hash(key), key, &e))
	e.Value()[0] ^= 0x40
	return segment
}

func TestWhatIsRemovedIsSavedAndCanBePutBack(t *testing.T) {
	m := openSample(t, "long-long")
	leave(m, tear(t, m, long(5)), word.Write)
	path, before := pathOf(m), readFile(t, pathOf(m))

	report := proctest.Must(Repair(t.Context(), path, RepairOptions{Observation: time.Millisecond}))
	require.False(t, report.Complete())
	require.Contains(t, report.Locks[0].Why, "not proven dead")
	plan := mustRepair(t, path, RepairOptions{Force: true, DryRun: true, Observation: time.Millisecond})
	_, err := Repair(t.Context(), path, RepairOptions{Force: true, Observation: time.Millisecond, SaveDir: newPath(t)})
	require.ErrorContains(t, err, "save the entries")
	require.Equal(t, before, readFile(t, path))
	require.Len(t, proctest.Must(os.ReadDir(filepath.Dir(path))), 1)

	report = mustRepair(t, path, forced)
	require.Equal(t, plan.Locks, report.Locks)
	require.Equal(t, 1, report.Locks[0].Lost)
	require.Equal(t, long(5), report.Locks[0].Faults[0].Key)
	require.ErrorIs(t, m.View(t.Context(), long(5), nil), ErrNotFound)

	saved := readFile(t, report.Saved)
	_, err = m.Restore(t.Context(), writeFile(t, append(saved, "{}\n"...)))
	require.ErrorContains(t, err, ":2: not an entry")
	require.Equal(t, RestoreStats{Restored: 1}, proctest.Must(m.Restore(t.Context(), writeFile(t, append(saved, saved[:20]...)))))
	require.Equal(t, RestoreStats{Present: 1}, proctest.Must(m.Restore(t.Context(), report.Saved)))
	require.EqualValues(t, 5^0x40, getLong(t, m, 5))
	require.Empty(t, mustRepair(t, path, forced).Locks)
}

func TestNothingIsRemovedBeforeItIsSaved(t *testing.T) {
	m := openSample(t, "long-long")
	leave(m, tear(t, m, long(5)), word.Update)
	m.data.BeforeStore = func() {
		require.True(t, m.SegmentFor(long(5)).State().WriteLocked())
		require.Contains(t, string(readFile(t, proctest.Must(filepath.Glob(pathOf(m) + ".removed-*"))[0])), `"key":"0500000000000000"`)
	}
	require.Equal(t, 1, repairOn(t, m).Locks[0].Lost)
}

func TestDamageThatNoKillExplainsIsLeft(t *testing.T) {
	m := openSample(t, "wide-slots")
	for _, key := range []int64{1, 2} {
		require.NoError(t, m.View(t.Context(), long(key), func(value []byte) error {
			m.data.Mem[bytes.Index(m.data.Mem, append(append(long(key), byte(len(value))), value...))+7] = 1 // in its key
			return nil
		}))
	}
	require.Empty(t, mustRepair(t, pathOf(m), forced).Locks, "nobody holds the segment")
	leave(m, 0, word.Write)
	before, o := readFile(t, pathOf(m)), forced
	require.Contains(t, proctest.Must(Repair(t.Context(), pathOf(m), o)).Locks[0].Why, "2 entries would be lost")
	require.Equal(t, before, readFile(t, pathOf(m)))

	leave(m, 0, 0)
	o.All, o.DropDamaged = true, true
	require.Equal(t, 2, mustRepair(t, pathOf(m), o).Locks[0].Lost)
	require.EqualValues(t, 38, requireSound(t, pathOf(m)).Entries)

	file := patched(sampleBytes(t, "tiers"), openSample(t, "tiers").data.SegmentAt(0)+16, 200)
	m = mustOpen(t, Open, writeFile(t, file))
	leave(m, 0, word.Write)
	before = readFile(t, pathOf(m))
	require.Contains(t, proctest.Must(Repair(t.Context(), pathOf(m), o)).Locks[0].Why, "no killed writer explains")
	require.Equal(t, before, readFile(t, pathOf(m)))
}

func TestStaleChecksumsOfValueInterfacesStay(t *testing.T) {
	m := openSample(t, "long-values")
	for key := range int64(20) {
		leave(m, tear(t, m, long(key)), word.Write)
	}
	for _, l := range mustRepair(t, pathOf(m), forced).Locks {
		require.Zero(t, l.Removed)
		require.Positive(t, l.Unchecked)
		require.Len(t, l.Doubtful, int(l.Unchecked))
	}
	v := requireSound(t, pathOf(m))
	require.Equal(t, [2]int64{20, 20}, [2]int64{v.Entries, v.Unchecked})
}

func TestWithoutChecksumsAHalfWrittenSizeCostsOnlyItsEntry(t *testing.T) {
	file := withHeader(t, sampleBytes(t, "wide-slots"), strings.NewReplacer("checksumEntries: true", "checksumEntries: false").Replace)
	for _, size := range [][]byte{{0xff}, {0xff, 0xff, 0xff, 0x7f}} {
		m := mustOpen(t, Open, writeFile(t, file))
		want := contents(t, m)
		copy(m.data.Mem[m.data.TierAt(0)+m.data.ChunksAt+8:], size) // of the first entry
		leave(m, 0, word.Write)
		report := mustRepair(t, pathOf(m), forced)
		delete(want, string(long(0)))
		require.Equal(t, want, contents(t, m))
		require.Contains(t, string(readFile(t, report.Saved)), `"key":"0000000000000000"`)
	}
}

func TestEveryWordThatTheDeadCanLeave(t *testing.T) {
	words := []uint64{word.Update, word.Write, 3, word.Waiter, word.Write | 2*word.Waiter, word.Update | word.Waiter | 2, word.Write | 5, 1 << 63}
	for _, bits := range words {
		for _, index := range []int{GlobalSegment, 2} {
			for _, tracked := range []bool{false, true} {
				at := openSample(t, "long-long").data.SegmentAt(2)
				if index == GlobalSegment {
					at = openSample(t, "long-long").data.GlobalAt
				}
				path, what := filepath.Join(proctest.LeasableDir(t), "map.cm3"), fmt.Sprintf("%#x on %d, tracked: %t", bits, index, tracked)
				file := patched(sampleBytes(t, "long-long"), at, long(int64(bits))...)
				require.NoError(t, os.WriteFile(path, file, 0o600))
				if tracked {
					proctest.Start(t, "open", path).Expect("open")
				} else if runtime.GOOS == "linux" {
					require.Equal(t, FaultLock, proctest.Must(Verify(t.Context(), path, VerifyOptions{})).Faults[0].Kind)
					require.Equal(t, ProofOffline, mustRepair(t, path, RepairOptions{}).Locks[0].Proof, what)
					require.Zero(t, mustOpen(t, OpenReadOnly, path).stateOf(index), what)
					require.NoError(t, os.WriteFile(path, file, 0o600))
				}
				m := mustOpen(t, Open, path)
				o := forced
				o.Locks = map[int]rwulock.State{index: rwulock.State(bits + word.Waiter)}
				require.Contains(t, proctest.Must(Repair(t.Context(), path, o)).Locks[0].Why, "the word is", what)
				require.EqualValues(t, bits, m.stateOf(index), what)
				o.Locks[index] = rwulock.State(bits)
				require.Equal(t, ProofForced, mustRepair(t, path, o).Locks[0].Proof, what)
				requireFree(t, m)
			}
		}
	}
}

func TestForceSparesTheLiving(t *testing.T) {
	o := RepairOptions{Force: true, Observation: time.Second}
	for name, c := range map[string]struct {
		dead   uint64
		living func(ctx context.Context, m *Map) error
	}{
		"a writer that waits for a dead one": {word.Write, func(ctx context.Context, m *Map) error {
			return m.SegmentFor(long(1)).Write(ctx, func() error { return nil })
		}},
		"a put that waits for a dead reader": {word.Reader, func(ctx context.Context, m *Map) error { return m.Put(ctx, long(1), long(2)) }},
	} {
		for _, open := range []opener{Open, OpenTracked} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				m := mustOpen(t, open, samplePath(t, "long-long"))
				s := m.SegmentFor(long(1))
				require.NotZero(t, s.Index())
				leave(m, s.Index(), c.dead)
				done := async(func() error { return c.living(t.Context(), m) })
				untilWaiting(t, s)
				require.Len(t, mustRepair(t, pathOf(m), o).Locks, 1)
				require.NoError(t, <-done)
				requireFree(t, m)
			})
		}
	}
	m := mustOpen(t, OpenTracked, samplePath(t, "long-long"))
	for _, mode := range modes {
		require.NoError(t, m.Hold(t.Context(), mode, []int{1}, func() error {
			require.Equal(t, LeftHeld, proctest.Must(Repair(t.Context(), pathOf(m), forced)).Locks[0].Left)
			return nil
		}))
	}
}

func TestOneRepairAtATime(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has a file lock that JVMs do not see")
	}
	m := openSample(t, "long-long")
	require.True(t, proctest.Must(m.file.LockRepairs(mapped.Shared)))
	_, err := Repair(t.Context(), pathOf(m), forced)
	require.ErrorIs(t, err, ErrRepairing)
	proctest.Must(m.file.LockRepairs(mapped.Unlocked))
	mustRepair(t, pathOf(m), forced)

	// Nor may AutoRepair free a word that a repair has seen.
	tracked := mustOpen(t, OpenTracked, pathOf(m))
	reports := autoRepair(t, pathOf(m))
	proctest.Until(t, "it is this one's turn", func() bool { return proctest.Must(m.file.LockRepairs(mapped.Exclusive)) })
	s := killInPut(t, tracked)
	_, err = Repair(t.Context(), pathOf(m), RepairOptions{Observation: 200 * time.Millisecond})
	require.ErrorIs(t, err, ErrRepairing)
	require.True(t, s.State().WriteLocked())
	proctest.Must(m.file.LockRepairs(mapped.Unlocked))
	require.True(t, (<-reports).Complete())
	require.Zero(t, s.State())
}

// autoRepair returns once a watcher is at work, which ends with the test.
func autoRepair(t *testing.T, path string) <-chan *RepairReport {
	reports, watching := make(chan *RepairReport, 1000), make(chan struct{}, 1000)
	ended := async(func() error {
		return AutoRepair(t.Context(), path, AutoRepairOptions{
			Report: func(r *RepairReport, _ error) { reports <- r }, Watching: func() { watching <- struct{}{} },
		})
	})
	t.Cleanup(func() { require.ErrorIs(t, <-ended, context.Canceled) })
	<-watching
	return reports
}

func TestADeadTrackedWriterNeedsNoForce(t *testing.T) {
	for _, automatic := range []bool{false, true} {
		for _, stores := range []string{"2", "12"} { // the first leaves the global lock held too
			m := mustOpen(t, OpenTracked, samplePath(t, "tiers"))
			want, reports := contents(t, m), make(chan *RepairReport, 2)
			ctx, cancel := context.WithCancel(t.Context())
			ended := async(func() error {
				if !automatic {
					return context.Canceled
				}
				return m.AutoRepair(ctx, AutoRepairOptions{Report: func(r *RepairReport, _ error) { reports <- r }})
			})
			child := proctest.Start(t, "stop", pathOf(m), stores)
			child.Expect("stopped")
			require.Equal(t, stores == "2", m.GlobalState() != 0)
			child.Kill()
			if !automatic {
				proctest.Until(t, "the plan needs no force", func() bool {
					require.NoError(t, m.Table().Recover(ctx))
					return proctest.Must(Repair(ctx, pathOf(m), RepairOptions{DryRun: true})).Complete()
				})
				reports <- mustRepair(t, pathOf(m), RepairOptions{})
			}
			require.Equal(t, ProofTracked, (<-reports).Locks[0].Proof)
			require.Equal(t, want, contents(t, m))
			proctest.Until(t, "the map is sound", func() bool { return len(proctest.Must(Verify(ctx, pathOf(m), VerifyOptions{})).Faults) == 0 })
			requireFree(t, m)
			cancel()
			require.ErrorIs(t, <-ended, context.Canceled)
		}
	}
	require.ErrorIs(t, openSample(t, "tiers").AutoRepair(t.Context(), AutoRepairOptions{}), errors.ErrUnsupported)
}

// dieInPut waits for its death with key 1 half written.
func dieInPut(args []string) error {
	m, stores := proctest.Must(OpenTracked(context.Background(), args[0])), 0
	m.data.BeforeStore = func() {
		if stores++; stores == 4 {
			fmt.Println("stopped")
			proctest.Hear()
		}
	}
	return m.Put(context.Background(), long(1), long(-1))
}

// killInPut returns the segment that a tracked writer has left, once its death is proven.
func killInPut(t *testing.T, tracked *Map) *Segment {
	child := proctest.Start(t, "tear", pathOf(tracked))
	child.Expect("stopped")
	child.Kill()
	require.NoError(t, tracked.Table().Recover(t.Context()))
	return tracked.SegmentFor(long(1))
}

func TestAFailedRepairHandsTheLockBack(t *testing.T) {
	m := mustOpen(t, OpenTracked, samplePath(t, "long-long"))
	// A reader keeps the repair from the write lock, after it has taken the update lock over.
	o := RepairOptions{Observation: 1}
	killHolding(t, pathOf(m), "Modify")
	s := segmentAt(m, tear(t, m, long(duelKey)))
	require.NoError(t, s.Read(t.Context(), func() error {
		before := readFile(t, pathOf(m))
		require.Equal(t, LeftHeld, proctest.Must(Repair(t.Context(), pathOf(m), o)).Locks[0].Left)
		require.Equal(t, before, readFile(t, pathOf(m)))
		return nil
	}))
	require.Empty(t, proctest.Must(filepath.Glob(pathOf(m)+".removed-*")))
	l := mustRepair(t, pathOf(m), o).Locks[0]
	require.Equal(t, ProofTracked, l.Proof)
	require.Equal(t, 1, l.Lost)

	// The caller's word does not turn into a proof.
	s = segmentAt(m, tear(t, m, long(2)))
	leave(m, s.Index(), word.Update)
	require.NoError(t, s.Read(t.Context(), func() error {
		require.Equal(t, LeftHeld, proctest.Must(Repair(t.Context(), pathOf(m), forced)).Locks[0].Left)
		return nil
	}))
	require.Equal(t, LeftUnproven, proctest.Must(Repair(t.Context(), pathOf(m), o)).Locks[0].Left)
	mustRepair(t, pathOf(m), forced)
	require.Zero(t, s.State())
}

func TestAnEmptyChoiceOfLocksIsNone(t *testing.T) {
	m, o := openSample(t, "long-long"), forced
	leave(m, 1, word.Write)
	o.Locks = map[int]rwulock.State{}
	require.Empty(t, mustRepair(t, pathOf(m), o).Locks)
	o.Locks[1] = 0
	require.Len(t, mustRepair(t, pathOf(m), o).Locks, 1)
}

func TestRestorePutsBackOnlyWhatWasLost(t *testing.T) {
	m, ctx := openSample(t, "wide-slots"), t.Context()
	m.data.Mem[m.data.TierAt(0)+m.data.ChunksAt+7] = 1 // the key of the first entry
	report := mustRepair(t, pathOf(m), RepairOptions{All: true})
	require.Equal(t, 1, report.Locks[0].Lost)
	require.Nil(t, report.Locks[0].Faults[0].Key)
	require.Contains(t, string(readFile(t, report.Saved)), `"key":null,"value":null,"raw":"0000000000000001`)

	f := proctest.Must(os.OpenFile(report.Saved, os.O_WRONLY|os.O_APPEND, 0))
	defer f.Close()
	for _, e := range []struct {
		key, value []byte
		lost       bool
	}{{long(100), []byte("a second copy"), false}, {long(101), make([]byte, 70_000), true}, {[]byte("short"), []byte("x"), true}, {long(102), []byte("lost"), true}} {
		proctest.Must(fmt.Fprintf(f, `{"key":"%x","value":"%x","lost":%t,"why":"?"}`+"\n", e.key, e.value, e.lost))
	}
	want := contents(t, m)
	want[string(long(102))] = "lost"
	require.Equal(t, RestoreStats{Restored: 1, Copies: 1, Unreadable: 3}, proctest.Must(m.Restore(ctx, report.Saved)))
	require.Equal(t, want, contents(t, m))
}

func TestJunkSizesDoNotMultiply(t *testing.T) {
	file := withHeader(t, sampleBytes(t, "wide-slots"), strings.NewReplacer("checksumEntries: true", "checksumEntries: false").Replace)
	m := mustOpen(t, Open, writeFile(t, file))
	for _, key := range slices.Collect(maps.Keys(contents(t, m))) {
		var e chronicle.Entry
		require.NoError(t, m.find(0, m.data.Hash([]byte(key)), []byte(key), &e))
		at := bytes.Index(m.data.Mem[m.data.TierAt(0)+m.data.ChunksAt:], append([]byte(key), byte(len(e.Value()))))
		copy(m.data.Mem[m.data.TierAt(0)+m.data.ChunksAt+int64(at)+8:], []byte{0xff, 0x7f})
	}
	report := mustRepair(t, pathOf(m), RepairOptions{All: true, DropDamaged: true})
	require.Equal(t, 39, report.Locks[0].Lost, "the last runs into nothing")
	require.Less(t, len(readFile(t, report.Saved)), 1<<14, "and not 39 values of that size")

	m = openSample(t, "tiers")
	key := bytes.Repeat([]byte("k"), 300)
	require.NoError(t, m.Put(t.Context(), key, []byte("v")))
	tear(t, m, key)
	m.data.Mem[m.data.TierAt(1)+m.data.ChunksAt] = 100 // a size for the first key
	var keys [][]byte
	for _, f := range proctest.Must(Verify(t.Context(), pathOf(m), VerifyOptions{})).Faults {
		keys = append(keys, f.Key)
	}
	require.ElementsMatch(t, [][]byte{nil, key[:256]}, keys)
}

// Java's relocation frees the old chunks, and then gives up on the global lock.
func TestEverySegmentIsMendedAfterTheGlobalLock(t *testing.T) {
	for _, automatic := range []bool{false, true} {
		m := mustOpen(t, OpenTracked, samplePath(t, "tiers"))
		other := 1 - m.SegmentFor([]byte("new")).Index()
		m.data.Mem[m.data.TierAt(other)+m.data.CountersAt+64] = 0
		var report *RepairReport
		if automatic {
			reports := autoRepair(t, pathOf(m))
			child := proctest.Start(t, "stop", pathOf(m), "2")
			child.Expect("stopped")
			child.Kill()
			report = <-reports
		} else {
			leave(m, GlobalSegment, word.Write)
			leave(m, other, word.Waiter)
			o := forced
			o.Locks = map[int]rwulock.State{GlobalSegment: 0}
			require.Equal(t, LeftHeld, proctest.Must(Repair(t.Context(), pathOf(m), o)).Locks[1].Left)
			leave(m, GlobalSegment, word.Write)
			leave(m, other, 0)
			report = mustRepair(t, pathOf(m), o)
		}
		i := slices.IndexFunc(report.Locks, func(l LockRepair) bool { return l.Segment == other })
		require.Equal(t, FaultFreeList, report.Locks[i].Faults[0].Kind)
		require.EqualValues(t, 199, requireSound(t, pathOf(m)).Entries)
	}
}

// Java writes a checksum when its context closes, so a kill leaves one stale for each that is open.
func TestAfterAWriterWithSeveralContexts(t *testing.T) {
	for _, keep := range []bool{false, true} {
		m, o := openSample(t, "wide-slots"), forced
		keys := [][]byte{long(1), long(2), long(3)}
		for _, key := range keys {
			leave(m, tear(t, m, key), word.Write)
		}
		o.KeepDoubtful = keep
		l := mustRepair(t, pathOf(m), o).Locks[0]
		var named [][]byte
		for _, f := range l.Faults {
			named = append(named, f.Key)
		}
		require.ElementsMatch(t, keys, named)
		if v := requireSound(t, pathOf(m)); keep {
			require.ElementsMatch(t, keys, l.Doubtful)
			require.Equal(t, [3]int64{0, 40, 0}, [3]int64{int64(l.Lost), v.Entries, v.Unchecked})
		} else {
			require.Equal(t, [3]int64{3, 3, 37}, [3]int64{int64(l.Lost), int64(l.Restorable), v.Entries})
		}
	}
}
