package rwulock_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/race"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

func init() { roles["walker"], roles["racer"] = walker, racer }

// A room is a lock, and a count of who is inside in each mode.
type room struct {
	lock             rwulock.Lock
	inside           [4]atomic.Int32
	counter          uint64 // plain
	writes, timeouts atomic.Uint64
}

func roomIn(mem []byte) *room { return (*room)(unsafe.Pointer(&mem[0])) }

// stay checks from inside that nobody is there who may not be.
func (r *room) stay(mode rwulock.Mode, random *rand.Rand) error {
	r.inside[mode].Add(1)
	defer r.inside[mode].Add(-1)
	counter := r.counter
	if random.IntN(64) == 0 {
		runtime.Gosched()
	}
	readers, updaters, writers := r.inside[rwulock.Read].Load(), r.inside[rwulock.Update].Load(), r.inside[rwulock.Write].Load()
	if updaters+writers > 1 || writers > 0 && readers > 0 || counter != r.counter {
		return fmt.Errorf("in %v mode with %d readers, %d updaters and %d writers", mode, readers, updaters, writers)
	}
	if mode == rwulock.Write {
		r.counter = counter + 1
		r.writes.Add(1)
	}
	return nil
}

// walk takes random transitions of every kind, and ends holding nothing.
func (r *room) walk(random *rand.Rand, steps int) error {
	l := &r.lock
	type move struct {
		to   rwulock.Mode
		call func() (bool, error)
	}
	sure := func(call func() error) func() (bool, error) { return func() (bool, error) { return true, call() } }
	timed := func(call func(context.Context) error) func() (bool, error) {
		return func() (bool, error) {
			ctx, cancel := context.WithTimeout(bg, time.Microsecond<<random.IntN(14))
			defer cancel()
			if err := call(ctx); !errors.Is(err, context.DeadlineExceeded) {
				return true, err
			}
			r.timeouts.Add(1)
			return false, nil
		}
	}
	R, U, W := rwulock.Read, rwulock.Update, rwulock.Write
	moves := [][]move{
		{
			{R, l.TryReadLock}, {U, l.TryUpdateLock}, {W, l.TryWriteLock}, {W, l.TryWriteLockContended},
			{R, timed(l.ReadLock)}, {U, timed(l.UpdateLock)}, {W, timed(l.WriteLock)},
		},
		{{0, sure(l.ReadUnlock)}, {U, l.TryUpgradeReadToUpdate}, {W, l.TryUpgradeReadToWrite}},
		{{0, sure(l.UpdateUnlock)}, {W, l.TryUpgrade}, {W, timed(l.Upgrade)}, {R, sure(l.DowngradeUpdateToRead)}},
		{{0, sure(l.WriteUnlock)}, {U, sure(l.DowngradeWriteToUpdate)}, {R, sure(l.DowngradeWriteToRead)}},
	}
	for held := rwulock.Mode(0); steps > 0 || held != 0 || r.timeouts.Load() == 0; steps-- {
		m := moves[held][random.IntN(len(moves[held]))]
		ok, err := m.call()
		if ok {
			held = m.to
		}
		if err == nil && held != 0 {
			err = r.stay(held, random)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func walker(args []string) error {
	r := roomIn(proctest.Must(offheap.Open(args[0])).Bytes())
	fmt.Println("ready")
	proctest.Hear()
	var walks []<-chan error
	for i := range uint64(3) {
		random := rand.New(rand.NewPCG(proctest.Must(strconv.ParseUint(args[1], 10, 64)), i))
		walks = append(walks, async(func() error { return r.walk(random, 50_000) }))
	}
	return errors.Join(<-walks[0], <-walks[1], <-walks[2])
}

func TestRandomWalksAcrossProcesses(t *testing.T) {
	_, mem, path := mappedLock(t, "")
	var walkers []*proctest.Child
	for seed := range 3 {
		walkers = append(walkers, proctest.Start(t, "walker", path, fmt.Sprint(seed)))
		walkers[seed].Expect("ready")
	}
	for _, c := range walkers {
		c.Tell("go")
	}
	for _, c := range walkers {
		require.NoError(t, c.Wait())
	}
	r := roomIn(mem)
	require.Zero(t, r.lock.State())
	require.Positive(t, r.counter)
	require.Equal(t, r.writes.Load(), r.counter)
}

// racer has two goroutines change a heap variable in turn, each under the mode it is
// told, through a mapping of its own. Only mapped memory orders them.
func racer(args []string) error {
	heap := new(int)
	var all sync.WaitGroup
	for i, mode := range args[1:] {
		mem := proctest.Must(offheap.Open(args[0])).Bytes()
		l, turn := proctest.Must(rwulock.At(mem, 0)), (*atomic.Int32)(unsafe.Pointer(&mem[64]))
		form := map[string]func(context.Context, func() error) error{
			"read": l.Read, "update": l.Update, "write": l.Write,
			"none": func(_ context.Context, fn func() error) error { return fn() },
		}[mode]
		all.Go(func() {
			for int(turn.Load()) != i {
				runtime.Gosched()
			}
			proctest.Must(0, form(bg, func() error { *heap++; return nil }))
			turn.Add(1)
		})
	}
	all.Wait()
	return nil
}

func TestRaceDetectorKnowsMappedLocks(t *testing.T) {
	if !race.Enabled {
		t.Skip("needs -race")
	}
	for modes, racy := range map[[2]string]bool{
		{"write", "write"}: false, {"write", "read"}: false, {"read", "write"}: false, {"update", "update"}: false,
		{"write", "none"}: true, {"read", "read"}: true,
	} {
		_, _, path := mappedLock(t, "")
		err := proctest.Start(t, "racer", path, modes[0], modes[1]).Wait()
		if racy {
			require.ErrorContains(t, err, "DATA RACE", modes)
		} else {
			require.NoError(t, err, modes)
		}
	}
}
