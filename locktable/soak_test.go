package locktable

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/cpu"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

var (
	kills = flag.Int("kills", 300, "workers that TestKillSoak kills")
	seed  = flag.Uint64("seed", 1, "seed of the random tests")
)

func init() { roles["worker"] = worker }

// A record is what one lock guards. The atomics only keep the compiler from
// merging accesses: every change is a load and then a store.
type record struct {
	first, second atomic.Uint64 // equal outside a write
	updater       atomic.Uint64 // who holds the update lock
	repairs, torn atomic.Uint64
}

// The ways to lock, each with a record of its own.
const (
	byName = iota
	byField
	byFairGroup
	ways
)

type ledger struct {
	Lock    rwulock.Lock
	records [ways]record
	rounds  [8]atomic.Uint64
}

// A bank is the soak's two tables. The embedded one has a repair function.
type bank struct {
	*ledger
	table, embedded *Table
}

func openBank(dir string) bank {
	var b bank
	var err error
	b.table = proctest.Must(Create(bg, filepath.Join(dir, "locks"), Config{Groups: testConfig.Groups[1:2]}))
	b.ledger, b.embedded, err = Embed[ledger](bg, filepath.Join(dir, "data"), EmbedOptions{
		AllTracked: true, Repair: func(context.Context, string) error { return b.records[byField].repair() },
	})
	return proctest.Must(b, err)
}

// do runs fn under one of the locks, or else repairs its record.
func (b bank) do(ctx context.Context, way int, mode rwulock.Mode, fn func(Hold) error) error {
	switch way {
	case byName:
		err := b.table.Do(ctx, mode, []string{"record"}, fn)
		if errors.Is(err, ErrInconsistent) {
			return b.table.Repair(bg, "record", b.records[way].repair)
		}
		return err
	case byField:
		return b.embedded.Of(&b.Lock).Do(ctx, mode, fn)
	}
	err := b.table.At("fair", 0).Do(ctx, mode, fn)
	if errors.Is(err, ErrInconsistent) {
		return b.table.At("fair", 0).Repair(bg, b.records[way].repair)
	}
	return err
}

func (r *record) check(dwell uint32) error {
	second := r.second.Load()
	cpu.Pause(dwell)
	if first := r.first.Load(); first != second {
		return fmt.Errorf("a torn or changing record under the lock: %d and %d", first, second)
	}
	return nil
}

func (r *record) write(dwell uint32) error {
	if r.updater.Load() != 0 {
		return errors.New("a writer beside an updater, or after an unannounced death")
	}
	n, err := r.first.Load()+1, r.check(0)
	r.first.Store(n)
	cpu.Pause(dwell)
	r.second.Store(n)
	return errors.Join(err, r.check(0))
}

func (r *record) repair() error {
	r.repairs.Add(1)
	if r.first.Load() != r.second.Load() {
		r.torn.Add(1)
	}
	r.second.Store(r.first.Load())
	r.updater.Store(0)
	return nil
}

// round is one random use of a lock.
func (b bank) round(way int, random *rand.Rand, me uint64) error {
	r, ctx, dwell := &b.records[way], bg, random.Uint32N(40)
	if random.IntN(128) == 0 { // long enough to outlast a waiter's spin
		dwell = 10_000
	}
	if random.IntN(16) == 0 {
		var cancel func()
		ctx, cancel = context.WithTimeout(bg, time.Duration(random.IntN(50_000)))
		defer cancel()
	}
	var err error
	switch random.IntN(5) {
	case 0, 1:
		err = b.do(ctx, way, rwulock.Read, func(Hold) error { return r.check(dwell) })
	case 2:
		err = b.do(ctx, way, rwulock.Write, func(h Hold) error {
			return errors.Join(r.write(dwell), h.Downgrade(rwulock.Read), r.check(dwell))
		})
	case 3:
		err = b.do(ctx, way, rwulock.Update, func(h Hold) error {
			if r.updater.Swap(me) != 0 {
				return errors.New("two updaters, or an unannounced death")
			}
			if err := r.check(dwell); err != nil || r.updater.Swap(0) != me {
				return fmt.Errorf("not the only updater: %w", err)
			}
			if err := h.Upgrade(ctx); err != nil {
				return err
			}
			return r.write(dwell)
		})
	default: // new names keep taking the locks of old ones, the record's among them
		for i := 0; i < 20 && err == nil; i++ {
			err = b.table.Do(ctx, rwulock.Read, []string{strconv.FormatUint(random.Uint64(), 36)}, func(Hold) error { return nil })
		}
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return nil
	}
	return err
}

func worker(args []string) error {
	b := openBank(args[0])
	seat, seed := proctest.Must(strconv.Atoi(args[1])), proctest.Must(strconv.ParseUint(args[2], 10, 64))
	failed := make(chan error)
	for i := range uint64(3) {
		random := rand.New(rand.NewPCG(seed, i))
		go func() {
			for {
				way := random.IntN(ways)
				for range 1 + random.IntN(200) {
					if err := b.round(way, random, uint64(os.Getpid())<<2|i); err != nil {
						failed <- err
					}
					b.rounds[seat].Add(1)
				}
			}
		}()
	}
	return <-failed
}

func TestKillSoak(t *testing.T) {
	const seats = 3
	dir := t.TempDir()
	b := openBank(dir)
	defer func() { require.NoError(t, errors.Join(b.table.Close(), b.embedded.Close())) }()
	random := rand.New(rand.NewPCG(*seed, 0))
	t.Log("seed", *seed)

	var workers [seats]*proctest.Child
	hire := func(seat int) {
		workers[seat] = proctest.Start(t, "worker", dir, fmt.Sprint(seat), fmt.Sprint(random.Uint64()))
	}
	kill := func(seat int) {
		workers[seat].Kill()
		// A worker that finds a fault ends by itself, and says so.
		require.Regexp(t, `^(signal: killed|exit status 1): $`, workers[seat].Wait().Error())
	}
	status := func() []Status { return append(proctest.Must(b.table.Status()), proctest.Must(b.embedded.Status())...) }
	allAdvance := func() {
		for seat := range workers {
			from, end := b.rounds[seat].Load(), time.Now().Add(proctest.Patience/2)
			for b.rounds[seat].Load() == from {
				if clock.Sleep(100 * time.Microsecond); time.Now().After(end) {
					kill(seat)
					t.Fatalf("hang: %+v", status())
				}
			}
		}
	}
	passAll := func() {
		for way := range ways {
			require.NoError(t, b.do(bg, way, rwulock.Write, func(Hold) error { return b.records[way].write(0) }))
		}
	}
	stats := func() [ways]Stats {
		return [...]Stats{b.table.Stats()[""], b.embedded.Stats()["Lock"], b.table.Stats()["fair"]}
	}
	rarePathsRan := func() bool {
		torn := uint64(0)
		for way, s := range stats() {
			if torn += b.records[way].torn.Load(); min(s.Slept, s.TimedOut, s.Recovered, b.records[way].repairs.Load()) == 0 {
				return false
			}
		}
		return torn > 0
	}
	for seat := range workers {
		hire(seat)
	}
	var pauses []time.Duration
	killed, enough := 0, func(n int) bool { return n >= *kills && rarePathsRan() }
	if testing.Short() { // an emulator would take too long to reach the rare paths
		enough = func(n int) bool { return n >= 30 }
	}
	for ; !enough(killed); killed++ {
		require.Less(t, killed, *kills+3000, "a rare path never ran: %+v", stats())
		allAdvance()
		clock.Sleep(time.Duration(random.IntN(1000)) * time.Microsecond)
		seat := random.IntN(seats)
		kill(seat)
		if killed%4 == 0 { // else its successor may be the one to recover
			began := time.Now()
			passAll()
			pauses = append(pauses, time.Since(began))
		}
		hire(seat)
	}
	for seat := range workers {
		kill(seat)
	}
	require.NoError(t, errors.Join(b.table.Recover(bg), b.embedded.Recover(bg)))
	passAll()
	require.Empty(t, status())
	// The first extents have room for the living only, so whatever leaked would show here.
	require.Less(t, proctest.Must(os.Stat(filepath.Join(dir, "locks"))).Size(), int64(700<<10))

	slices.Sort(pauses)
	t.Logf("%d kills; from %d of them until a survivor had held all three write locks: median %v, longest %v",
		killed, len(pauses), pauses[len(pauses)/2], pauses[len(pauses)-1])
	for way, s := range stats() {
		r := &b.records[way]
		t.Logf("%d writes, %d repairs, %d of torn records; %+v", r.first.Load(), r.repairs.Load(), r.torn.Load(), s)
	}
}
