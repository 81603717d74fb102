package locktable

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

func init() { roles["historian"] = historian }

// An event is one call: a change of the caller's mode, and whether it was made.
type event struct {
	From, To rwulock.Mode
	OK       bool
	// Excused means that the call may fail on a lock that admits it. Java's tries may
	// lose a race, and any call may be turned away for the sake of a waiter.
	Excused      bool
	Call, Return int64
}

// The model counts the holders of each mode.
var lockModel = porcupine.Model{
	Init: func() any { return [4]int{} },
	Step: func(state, input, _ any) (bool, any) {
		held, e := state.([4]int), input.(event)
		if e.From != 0 {
			held[e.From]--
		}
		if e.To != 0 {
			held[e.To]++
		}
		readers, updaters, writers := held[rwulock.Read], held[rwulock.Update], held[rwulock.Write]
		legal := updaters+writers <= 1 && (writers == 0 || readers == 0)
		if !e.OK {
			return !legal || e.Excused, state
		}
		return legal, held
	},
}

// monotonic is the clock of Java's System.nanoTime.
func monotonic() int64 {
	var now unix.Timespec
	proctest.Must(0, unix.ClockGettime(unix.CLOCK_MONOTONIC, &now))
	return now.Nano()
}

// historian makes random calls for a while each time that it is told to, and prints them.
func historian(args []string) error {
	t := proctest.Must(Open(bg, args[0]))
	group, random := args[1], rand.New(rand.NewPCG(proctest.Must(strconv.ParseUint(args[3], 10, 64)), 0))
	var l rwulock.Locker = proctest.Must(proctest.Must(t.NewOwner()).LockAt(group, 0))
	if args[2] == "bare" {
		l = proctest.Must(proctest.Must(offheap.Open(args[0])).LockAt(proctest.Must(t.Offset(group, 0))))
	}
	sure := func(call func() error) func() (bool, error) { return func() (bool, error) { return true, call() } }
	for fmt.Println("ready"); ; {
		waits := proctest.Hear() == "waits"
		either := func(try func() (bool, error), wait func(context.Context) error) func() (bool, error) {
			return func() (bool, error) {
				if !waits || random.IntN(2) == 0 {
					return try()
				}
				ctx, cancel := context.WithTimeout(bg, 300*time.Microsecond)
				defer cancel()
				if err := wait(ctx); !errors.Is(err, context.DeadlineExceeded) {
					return true, err
				}
				return false, nil
			}
		}
		calls := [4][4]func() (bool, error){ // from a mode, to a mode
			{nil, either(l.TryReadLock, l.ReadLock), either(l.TryUpdateLock, l.UpdateLock), either(l.TryWriteLock, l.WriteLock)},
			{sure(l.ReadUnlock), nil, l.TryUpgradeReadToUpdate, l.TryUpgradeReadToWrite},
			{sure(l.UpdateUnlock), sure(l.DowngradeUpdateToRead), nil, either(l.TryUpgrade, l.Upgrade)},
			{sure(l.WriteUnlock), sure(l.DowngradeWriteToRead), sure(l.DowngradeWriteToUpdate), nil},
		}
		var events []event
		for held := rwulock.Mode(0); len(events) < 1000 || held != 0; {
			e := event{From: held, To: (held + 1 + rwulock.Mode(random.IntN(3))) % 4, Excused: waits, Call: monotonic()}
			e.OK = proctest.Must(calls[e.From][e.To]())
			e.Return = monotonic()
			if events = append(events, e); e.OK {
				held = e.To
			}
			if random.IntN(50) == 0 { // so that more processes overlap than there are cores
				clock.Sleep(50 * time.Microsecond)
			}
		}
		fmt.Println(string(proctest.Must(json.Marshal(events))))
	}
}

func javaEvents(rows [][]string) (events []event) {
	// A step's name ends with the mode that it leads to.
	to := map[string]rwulock.Mode{"ReadLock": rwulock.Read, "UpdateLock": rwulock.Update, "WriteLock": rwulock.Write}
	var held rwulock.Mode
	for _, row := range rows {
		e := event{From: held, OK: row[1] == "true", Excused: true}
		e.Call, e.Return = proctest.Must(strconv.ParseInt(row[2], 10, 64)), proctest.Must(strconv.ParseInt(row[3], 10, 64))
		for suffix, mode := range to {
			if strings.HasSuffix(row[0], suffix) {
				e.To = mode
			}
		}
		if events = append(events, e); e.OK {
			held = e.To
		}
	}
	return events
}

func linearizable(histories [][]event) porcupine.CheckResult {
	var all []porcupine.Operation
	for client, events := range histories {
		for _, e := range events {
			all = append(all, porcupine.Operation{ClientId: client, Input: e, Call: e.Call, Return: e.Return})
		}
	}
	return porcupine.CheckOperationsTimeout(lockModel, all, proctest.Patience)
}

func TestHistoriesAreLinearizable(t *testing.T) {
	for name, c := range map[string]struct {
		group string
		kinds []string
	}{
		"barging":    {"barging", []string{"table", "table", "table"}},
		"fair":       {"fair", []string{"table", "table", "table"}},
		"with a JVM": {"open", []string{"table", "bare", "java"}},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, testConfig)
			var children []*proctest.Child
			var java *jvm.Peer
			for i, kind := range c.kinds {
				if kind == "java" {
					java = jvm.Start(t)
					continue
				}
				children = append(children, proctest.Start(t, "historian", f.path, c.group, kind, fmt.Sprint(*seed+uint64(i))))
				children[i].Expect("ready")
			}
			// A refusal proves an overlap with another process.
			calls, refusals := 0, make([]int, len(c.kinds))
			for round := 0; round < 10 || slices.Min(refusals) < 200; round++ {
				require.Less(t, round, 500, "too little overlap: %v", refusals)
				histories := make([][]event, len(children))
				for _, child := range children {
					child.Tell([]string{"tries", "waits"}[round%2])
				}
				if java != nil {
					histories = append(histories, javaEvents(java.Do("history", f.path, proctest.Must(f.Offset(c.group, 0)), 2000, round).Rows))
				}
				for i, child := range children {
					require.NoError(t, json.Unmarshal([]byte(child.Line()), &histories[i]))
				}
				require.Equal(t, porcupine.Ok, linearizable(histories), "round %d", round)
				for i, events := range histories {
					for _, e := range events {
						if calls++; !e.OK {
							refusals[i]++
						}
					}
				}
			}
			f.requireIdle()
			t.Logf("%d calls, of which %v were refused", calls, refusals)
		})
	}
}

func TestTheModelRejectsWrongHistories(t *testing.T) {
	reader := []event{{To: rwulock.Read, OK: true, Call: 1, Return: 2}, {From: rwulock.Read, OK: true, Call: 5, Return: 6}}
	for e, want := range map[event]porcupine.CheckResult{
		{To: rwulock.Write, OK: true, Call: 3, Return: 4}: porcupine.Illegal,
		{To: rwulock.Update, Call: 3, Return: 4}:          porcupine.Illegal,
		{To: rwulock.Write, OK: true, Call: 3, Return: 7}: porcupine.Ok,
	} {
		require.Equal(t, want, linearizable([][]event{reader, {e}}), "%+v", e)
	}
}
