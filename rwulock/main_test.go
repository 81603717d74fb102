package rwulock_test

import (
	"context"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

const (
	reader rwulock.State = 1
	update rwulock.State = 1 << 30
	write  rwulock.State = 1 << 31
	waiter rwulock.State = 1 << 32
)

var (
	bg    = context.Background()
	roles = map[string]proctest.Role{}
)

func TestMain(m *testing.M) { proctest.Main(m, roles) }

func lockIn(s rwulock.State) *rwulock.Lock {
	l := new(rwulock.Lock)
	proctest.Must(l.CompareAndSwap(0, s))
	return l
}

// mappedLock returns the first word of a file, which is created if path is empty.
func mappedLock(t *testing.T, path string) (*rwulock.Lock, []byte, string) {
	t.Helper()
	if path == "" {
		path = filepath.Join(t.TempDir(), "locks")
	}
	f := proctest.Must(offheap.Create(path, 4096))
	t.Cleanup(func() { require.NoError(t, f.Close()) })
	return proctest.Must(rwulock.At(f.Bytes(), 0)), f.Bytes(), path
}

func async(fn func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- fn() }()
	return done
}

func untilState(t *testing.T, l rwulock.Locker, s rwulock.State) {
	t.Helper()
	proctest.Until(t, s.String(), func() bool { return l.State() == s })
}

func nothing() error { return nil }
