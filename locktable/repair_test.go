package locktable

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

func init() {
	roles["both rows"] = func(args []string) error {
		rows, t, err := EmbedSlice[account](bg, args[0], 2, EmbedOptions{AllTracked: args[1] == "true"})
		proctest.Must(0, err)
		proctest.Must(t.Of(&rows[0].Lock).Lock(bg, rwulock.Write, t.Of(&rows[1].Lock)))
		fmt.Println("holding")
		proctest.Hear()
		return nil
	}
}

var partner = map[string]string{"alice": "bob", "bob": "alice"}

// mendingBoth opens a table whose repair of either name locks the other. entered comes before that.
func mendingBoth(t *testing.T, path string, entered func(), mend func()) (table *Table) {
	table = proctest.Must(Create(bg, path, Config{Repair: func(ctx context.Context, name string) error {
		entered()
		return table.Do(ctx, rwulock.Update, []string{partner[name]}, func(h Hold) error {
			defer mend()
			return h.Upgrade(ctx)
		})
	}}))
	t.Cleanup(func() { require.NoError(t, table.Close()) })
	return table
}

func TestARepairCanLockTheOtherHalf(t *testing.T) {
	for _, dead := range [][]string{{"alice", "bob"}, {"alice"}, {"bob"}} {
		f, mended := newFixture(t, Config{}), 0
		table := mendingBoth(t, f.path, func() {}, func() { mended++ })
		f.holder(rwulock.Write, dead...).Kill()
		require.NoError(t, table.Do(bg, rwulock.Write, []string{"alice", "bob"}, noWork))
		require.Equal(t, len(dead), mended)
		f.requireIdle()
	}
}

func TestTwoRepairsThatWantEachOthersLocksBothEnd(t *testing.T) {
	f := newFixture(t, Config{})
	f.holder(rwulock.Write, "alice", "bob").Kill()
	var both sync.WaitGroup
	both.Add(2)
	var inside atomic.Int32
	var results []<-chan error
	for name := range partner {
		table := mendingBoth(t, f.path, sync.OnceFunc(func() { both.Done(); both.Wait() }), func() {
			if inside.Add(1) != 1 {
				t.Error("two repairs have both locks")
			}
			inside.Add(-1)
		})
		results = append(results, async(func() error { return table.Do(bg, rwulock.Read, []string{name}, noWork) }))
	}
	require.NoError(t, errors.Join(<-results[0], <-results[1]))
	f.requireIdle()
}

func TestALoggerHearsOfDeathsRepairsAndTimeouts(t *testing.T) {
	f, failure := newFixture(t, Config{}), errors.New("not yet")
	var log bytes.Buffer
	logger := slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey || a.Key == "waited" {
			return slog.Attr{}
		}
		return a
	}}))
	dead := f.holder(rwulock.Write, "alice")
	dead.Kill()
	table := proctest.Must(Create(bg, f.path, Config{Logger: logger, Repair: func(context.Context, string) error {
		defer func() { failure = nil }()
		return failure
	}}))
	defer table.Close()
	require.ErrorIs(t, table.Do(bg, rwulock.Write, []string{"alice"}, noWork), ErrInconsistent)
	err := table.Do(bg, rwulock.Write, []string{"alice"}, func(Hold) error {
		return table.Do(briefly(t), rwulock.Read, []string{"alice"}, noWork)
	})

	ended, plain := new(timeout.LockError), new(timeout.Error)
	require.ErrorAs(t, err, &ended)
	require.ErrorAs(t, err, &plain)
	require.Equal(t, timeout.LockError{Lock: "alice", Holders: []int{os.Getpid()}, Err: ended.Err}, *ended)
	require.Equal(t, fmt.Sprintf(`level=WARN msg="process died" lock=alice pid=%[1]d held=write
level=WARN msg="lock marked inconsistent" lock=alice pid=%[1]d
level=INFO msg="lock recovered" lock=alice pid=%[1]d suspect=false
level=ERROR msg="repair failed" lock=alice pid=%[1]d error="not yet"
level=INFO msg=repaired lock=alice pid=%[1]d
level=WARN msg="wait ran out" lock=alice wanted="read lock" holders=[%[2]d]
`, dead.Cmd.Process.Pid, os.Getpid()), log.String())
}

func TestRepairsOfRowsGetPastEachOther(t *testing.T) {
	for _, all := range []bool{true, false} {
		path := dataPath(t)
		var both sync.WaitGroup
		both.Add(2)
		var results []<-chan error
		var dead *proctest.Child
		for i := range 2 {
			// The repair locks through another table of the same file, as after a growth.
			var rows []account
			var newest *Table
			entered := sync.OnceFunc(func() { both.Done(); both.Wait() })
			o := EmbedOptions{AllTracked: all, Repair: func(ctx context.Context, _ string) error {
				entered()
				return newest.Of(&rows[1-DamageOf(ctx).Index].Lock).Do(ctx, rwulock.Write, noWork)
			}}
			_, older := embeddedRows[account](t, path, 2, o)
			if rows, newest = embeddedRows[account](t, path, 3, o); dead == nil {
				dead = proctest.Start(t, "both rows", path, fmt.Sprint(all))
				dead.Expect("holding")
				dead.Kill()
			}
			results = append(results, async(func() error { return older.At("Lock", i).Do(bg, rwulock.Read, noWork) }))
		}
		require.NoError(t, errors.Join(<-results[0], <-results[1]))
	}
}
