package locktable

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/cpu"
	"github.com/seglock/seglock/internal/proctest"
	"github.com/seglock/seglock/offheap"
)

var (
	kills = flag.Int("kills", 300, "workers that TestKillSoak kills")
	rare  = flag.Bool("rare", true, "TestKillSoak goes on until every rare path has run; too slow under an emulator")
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

type ledger struct {
	records [2]record // one for each of closedGroups
	rounds  [8]atomic.Uint64
}

func mapLedger(path string) (*ledger, *offheap.File) {
	file := proctest.Must(offheap.Create(path, int64(unsafe.Sizeof(ledger{}))))
	return (*ledger)(unsafe.Pointer(&file.Bytes()[0])), file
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
func (r *record) round(l *Lock, random *rand.Rand, me uint64) error {
	ctx, dwell := bg, random.Uint32N(40)
	if random.IntN(16) == 0 {
		var cancel func()
		ctx, cancel = context.WithTimeout(bg, time.Duration(random.IntN(50_000)))
		defer cancel()
	}
	var err error
	switch random.IntN(4) {
	case 0, 1:
		err = l.Read(ctx, func() error { return r.check(dwell) })
	case 2:
		err = l.Write(ctx, func() error {
			return errors.Join(r.write(dwell), l.DowngradeWriteToRead(), r.check(dwell))
		})
	default:
		err = l.Update(ctx, func() error {
			if r.updater.Swap(me) != 0 {
				return errors.New("two updaters, or an unannounced death")
			}
			if err := r.check(dwell); err != nil || r.updater.Swap(0) != me {
				return fmt.Errorf("not the only updater: %w", err)
			}
			if err := l.Upgrade(ctx); err != nil {
				return err
			}
			return r.write(dwell)
		})
	}
	switch {
	case errors.Is(err, ErrInconsistent):
		return l.Repair(bg, r.repair)
	case errors.Is(err, context.DeadlineExceeded):
		return nil
	}
	return err
}

func worker(args []string) error {
	t := proctest.Must(Open(bg, args[0]))
	book, _ := mapLedger(args[1])
	seat, seed := proctest.Must(strconv.Atoi(args[2])), proctest.Must(strconv.ParseUint(args[3], 10, 64))
	failed := make(chan error)
	for i := range uint64(2) {
		o, random := proctest.Must(t.NewOwner()), rand.New(rand.NewPCG(seed, i))
		go func() {
			for {
				g := random.IntN(2)
				l := proctest.Must(o.LockAt(closedGroups[g], 0))
				for range 1 + random.IntN(200) {
					if err := book.records[g].round(l, random, t.id<<1|i); err != nil {
						failed <- err
					}
					book.rounds[seat].Add(1)
				}
			}
		}()
	}
	return <-failed
}

func TestKillSoak(t *testing.T) {
	const seats = 3
	// Room for the living and the latest dead only, so a slot that leaks is missed.
	f := newFixture(t, Config{Owners: 2*seats + 3, Groups: testConfig.Groups[:2]})
	data := filepath.Join(t.TempDir(), "data")
	book, file := mapLedger(data)
	defer file.Close()
	random, o := rand.New(rand.NewPCG(*seed, 0)), f.owner()
	t.Log("seed", *seed)

	var workers [seats]*proctest.Child
	hire := func(seat int) {
		workers[seat] = proctest.Start(t, "worker", f.path, data, fmt.Sprint(seat), fmt.Sprint(random.Uint64()))
	}
	kill := func(seat int) {
		workers[seat].Kill()
		// A worker that finds a fault ends by itself, and says so.
		require.Regexp(t, `^(signal: killed|exit status 1): $`, workers[seat].Wait().Error())
	}
	allAdvance := func() {
		for seat := range workers {
			from, end := book.rounds[seat].Load(), time.Now().Add(proctest.Patience/2)
			for book.rounds[seat].Load() == from {
				if clock.Sleep(100 * time.Microsecond); time.Now().After(end) {
					kill(seat)
					t.Fatalf("hang: %+v", proctest.Must(f.Status()))
				}
			}
		}
	}
	passAll := func() {
		for g, group := range closedGroups {
			l, r := proctest.Must(o.LockAt(group, 0)), &book.records[g]
			err := l.Write(bg, func() error { return r.write(0) })
			if errors.Is(err, ErrInconsistent) {
				err = l.Repair(bg, r.repair)
			}
			require.NoError(t, err)
		}
	}
	for seat := range workers {
		hire(seat)
	}
	var pauses []time.Duration
	rarePathsRan := func() bool {
		for g, group := range closedGroups {
			if s := f.Stats()[group]; min(s.Slept, s.TimedOut, s.Recovered, book.records[g].repairs.Load()) == 0 {
				return false
			}
		}
		return book.records[0].torn.Load()+book.records[1].torn.Load() > 0
	}
	killed := 0
	for ; killed < *kills || *rare && !rarePathsRan(); killed++ {
		require.Less(t, killed, *kills+3000, "a rare path never ran: %+v", f.Stats())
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
	require.NoError(t, f.Recover(bg))
	passAll()
	f.requireIdle()
	for i := range f.slots {
		require.Equal(t, i == o.index, f.slots[i].process.Load() != 0, "slot %d", i)
	}

	slices.Sort(pauses)
	t.Logf("%d kills; from %d of them until a survivor had held both write locks: median %v, longest %v",
		killed, len(pauses), pauses[len(pauses)/2], pauses[len(pauses)-1])
	for g, group := range closedGroups {
		r, stats := &book.records[g], f.Stats()[group]
		t.Logf("%s: %d writes, %d repairs, %d of torn records; %+v", group, r.first.Load(), r.repairs.Load(), r.torn.Load(), stats)
	}
}
