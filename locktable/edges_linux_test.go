package locktable

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"os"
	"runtime/debug"
	"sync"
	"testing"

	"github.com/cespare/xxhash/v2"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// colliding returns the i-th of a family of 16-byte names that have one XXH64.
func colliding(i uint64) string {
	var p1, p2, p4, p5 uint64 = 11400714785074694791, 14029467366897019727, 9650029242287828579, 2870177450012600261
	inverse := func(a uint64) uint64 {
		x := a
		for range 6 {
			x *= 2 - a*x
		}
		return x
	}
	state := bits.RotateLeft64((p5+16)^bits.RotateLeft64(i*p2, 31)*p1, 27)*p1 + p4
	undo := bits.RotateLeft64(state*inverse(p1), -31) * inverse(p2)
	return string(binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(nil, i), undo))
}

func TestChosenNamesCrowdNoTable(t *testing.T) {
	f := newFixture(t, Config{})
	for i := range uint64(100) {
		require.Equal(t, xxhash.Sum64String(colliding(0)), xxhash.Sum64String(colliding(i)))
		proctest.Must(f.Lock(bg, rwulock.Read, colliding(i)))
	}
	require.Less(t, proctest.Must(os.Stat(f.path)).Size(), int64(4<<20))
	key := func(path string) []byte { return proctest.Must(os.ReadFile(path))[32:48] }
	require.NotEqual(t, key(f.path), key(newFixture(t, Config{}).path))
}

func init() {
	roles["bind"] = func(args []string) error {
		t, raw := proctest.Must(Open(bg, args[0])), proctest.Must(offheap.Open(args[1]))
		fmt.Println("ready")
		for i := uint64(0); ; i++ {
			binary.LittleEndian.PutUint64(raw.Bytes(), i)
			proctest.Must(0, proctest.Must(t.Lock(bg, rwulock.Read, fmt.Sprint(i))).Unlock())
		}
	}
}

func TestAStoppedProcessBlocksNoOtherName(t *testing.T) {
	f, progress := newFixture(t, Config{}), fileWith(t, make([]byte, 8))
	c := proctest.Start(t, "bind", f.path, progress)
	c.Expect("ready")
	at := func() uint64 { return binary.LittleEndian.Uint64(proctest.Must(os.ReadFile(progress))) }
	for met, last := 0, uint64(2000); met < 3; c.Continue() {
		proctest.Until(t, "it has gone on", func() bool { return at() > last })
		c.Stop()
		last = at()
		for _, s := range proctest.Must(f.Status()) {
			if s.Name == fmt.Sprint(last) {
				continue
			}
			if met++; met%2 == 0 {
				require.NoError(t, f.Do(bg, rwulock.Write, []string{s.Name}, noWork))
			} else {
				h, ok, err := f.TryLock(rwulock.Write, s.Name)
				require.True(t, ok, err)
				require.NoError(t, h.Unlock())
			}
		}
	}
}

func TestOneOfTwoRacingUnlocksSucceeds(t *testing.T) {
	f, names := newFixture(t, Config{}), []string{}
	for i := range 64 {
		names = append(names, fmt.Sprint(i))
	}
	for range 2000 {
		h := proctest.Must(f.Lock(bg, rwulock.Write, names...))
		other := async(h.Unlock)
		require.NotEqual(t, h.Unlock() == nil, <-other == nil)
	}
	f.requireIdle()
}

func TestCloseDuringGrowth(t *testing.T) {
	for range 100 {
		f := newFixture(t, Config{})
		table := proctest.Must(Open(bg, f.path))
		var closing sync.WaitGroup
		closing.Go(func() { _ = table.Close() })
		if err := table.Do(bg, rwulock.Write, []string{"a"}, noWork); err != nil {
			require.ErrorIs(t, err, offheap.ErrClosed)
		}
		closing.Wait()
	}
}

func TestAReaderDoesNotUpgradePastAnUpdatersTurn(t *testing.T) {
	f := newFixture(t, testConfig)
	lock := f.At("fair", 0)
	h, updater := proctest.Must(lock.Lock(bg, rwulock.Write)), f.puppet("fair")
	updater.Tell("update")
	f.untilInsisting("fair")
	updater.Stop()
	require.NoError(t, h.Downgrade(rwulock.Read))
	require.False(t, proctest.Must(h.TryUpgrade(rwulock.Write)))
	require.False(t, proctest.Must(h.TryUpgrade(rwulock.Update)))
	require.NoError(t, h.Unlock())
	updater.Continue()
	updater.Expect("ok")
}

func TestOneWrongByteInAClosedTable(t *testing.T) {
	c := Config{Groups: []Group{{Name: "g"}}}
	use := func(table *Table) error {
		ctx, cancel := context.WithTimeout(bg, proctest.Patience)
		defer cancel()
		return errors.Join(table.At("g", 0).Repair(ctx, nothing), table.Repair(ctx, "a", nothing), table.Close())
	}
	f := newFixture(t, c)
	require.NoError(t, f.Close())
	good := proctest.Must(os.ReadFile(f.path))
	// The header, the group and the first block, with its first and last cells.
	const line, block = 4096 + 128 + 64, 4096 + 128 + 64 + 64 + 64
	dir := t.TempDir()
	for _, span := range [][2]int{{0, 168}, {line, block + 64 + 24}, {block + 63*64, block + 63*64 + 24}} {
		for at := span[0]; at < span[1]; at += 4 {
			for _, b := range []byte{1, 2} {
				bad, path := bytes.Clone(good), fmt.Sprint(dir, "/", at, "-", b)
				bad[at] ^= b
				require.NoError(t, os.WriteFile(path, bad, 0o600))
				table, err := Create(bg, path, c)
				if err == nil {
					err = use(table)
				}
				if err != nil && !errors.Is(err, ErrNotTable) && !errors.Is(err, ErrVersion) {
					require.ErrorIs(t, err, ErrDamaged, "byte %d", at)
				}
			}
		}
	}
}

func TestClosedTablesDoNotUseUpTheMappings(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // as good as a huge heap
	f := newFixture(t, Config{})
	require.NoError(t, f.Do(bg, rwulock.Write, []string{"a"}, noWork))
	for range 5000 {
		require.NoError(t, proctest.Must(OpenReadOnly(f.path)).Close())
	}
	proctest.Until(t, "most of the 15,000 are gone", func() bool {
		return bytes.Count(proctest.Must(os.ReadFile("/proc/self/maps")), []byte(f.path)) < 9000
	})
}

func TestAnErrorNamesOnlyThoseInTheWay(t *testing.T) {
	f := newFixture(t, testConfig)
	l := f.lock("open")
	l.owner.SetLimit(timeout.Attempts(2))
	require.NoError(t, errors.Join(f.word("open", 0).ReadLock(bg), l.UpdateLock(bg)))
	err := l.Upgrade(bg)
	require.ErrorIs(t, err, timeout.ErrExpired)
	require.NotContains(t, err.Error(), "held by")

	reader := f.puppet("open")
	do(t, reader, "read")
	require.ErrorContains(t, l.Upgrade(bg), fmt.Sprint("held by process ", reader.Cmd.Process.Pid))
	second := f.lock("open")
	second.owner.SetLimit(timeout.Attempts(2))
	require.ErrorContains(t, second.UpdateLock(bg), fmt.Sprint("held by process ", os.Getpid()))
}
