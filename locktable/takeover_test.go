package locktable

import (
	"context"
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

func TestARepairTakesOverFromADeadWriterBesideOutsiders(t *testing.T) {
	for _, mode := range []string{"write", "update"} {
		for _, way := range []string{"Ref.Repair", "Lock.Repair", "Config.Repair"} {
			path := fileWith(t, make([]byte, 8))
			raw := proctest.Must(offheap.Open(path))
			defer raw.Close()
			outsider, runs, failure := proctest.Must(raw.LockAt(0)), 0, errors.New("cannot mend")
			mend := func() error {
				require.True(t, outsider.State().WriteLocked())
				runs++
				return failure
			}
			c := Config{Groups: []Group{{Name: "g"}}}
			if way == "Config.Repair" {
				c.Repair = func(context.Context, string) error { return mend() }
			}
			table := proctest.Must(Beside(bg, path, c))
			defer table.Close()
			repair := map[string]func() error{
				"Ref.Repair":    func() error { return table.At("g", 0).Repair(bg, mend) },
				"Lock.Repair":   func() error { return proctest.Must(proctest.Must(table.NewOwner()).LockAt("g", 0)).Repair(bg, mend) },
				"Config.Repair": func() error { return table.At("g", 0).Do(bg, rwulock.Update, noWork) },
			}[way]

			dead := proctest.Start(t, "puppet", proctest.Must(SidePath(path)), "g", "0")
			dead.Expect("ready")
			do(t, dead, mode)
			waiting := async(repair)
			dead.Kill()
			require.ErrorIs(t, <-waiting, failure)
			require.False(t, proctest.Must(outsider.TryReadLock()), "outsiders stay out until it is mended")
			failure = nil
			require.NoError(t, repair())
			require.Equal(t, 2, runs)
			require.Empty(t, proctest.Must(table.Status()))
		}
	}
}

func TestForceMarksAStructThatOutsidersShare(t *testing.T) {
	v, table := embedded[withLock[int64]](t, dataPath(t), EmbedOptions{})
	require.NoError(t, v.Lock.WriteLock(bg))
	require.True(t, proctest.Must(table.Force(bg, "Lock", 0, v.Lock.State(), 0)))
	require.ErrorIs(t, table.Of(&v.Lock).Do(bg, rwulock.Read, noWork), ErrInconsistent)
}
