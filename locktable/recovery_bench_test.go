package locktable

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
)

func init() {
	roles["hoarder"] = func(args []string) error {
		t := proctest.Must(Open(bg, args[0]))
		o := proctest.Must(t.NewOwner())
		for i := range t.Config().Groups[0].Locks {
			proctest.Must(0, proctest.Must(o.LockAt("g", i)).ReadLock(bg))
		}
		fmt.Println("ready")
		proctest.Hear()
		return nil
	}
}

// BenchmarkRecovery times the worst case: from the kill of a reader of every lock
// until the only survivor, who is asleep, has the write lock.
func BenchmarkRecovery(b *testing.B) {
	const beat = 50 * time.Millisecond
	for _, locks := range []int{1, 32768} {
		b.Run(fmt.Sprint(locks, " locks"), func(b *testing.B) {
			path := filepath.Join(b.TempDir(), "locks")
			t := proctest.Must(Create(bg, path, Config{Groups: []Group{{Name: "g", Locks: locks}}}))
			defer t.Close()
			l := proctest.Must(proctest.Must(t.NewOwner()).LockAt("g", locks-1))
			random := rand.New(rand.NewPCG(*seed, 0))
			var times []time.Duration
			for b.Loop() {
				reader := proctest.Start(b, "hoarder", path)
				reader.Expect("ready")
				done := async(func() error { return l.Write(bg, nothing) })
				time.Sleep(beat + time.Duration(random.Int64N(int64(beat)))) // to any point of the beat
				began := time.Now()
				reader.Kill()
				require.NoError(b, <-done)
				times = append(times, time.Since(began))
			}
			b.ReportMetric(0, "ns/op")
			// A median would flatter: the SIGCHLD often wakes the survivor early.
			b.ReportMetric(slices.Max(times).Seconds()*1000, "longest-ms")
		})
	}
}
