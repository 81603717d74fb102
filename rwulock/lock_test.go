package rwulock_test

import (
	"context"
	"encoding/binary"
	"errors"
	"sync"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// The single steps are compared with Chronicle's own in package fixtures.

func TestLayout(t *testing.T) {
	var embedded struct {
		_    byte
		lock rwulock.Lock
	}
	require.EqualValues(t, 8, unsafe.Sizeof(embedded.lock))
	require.EqualValues(t, 8, unsafe.Offsetof(embedded.lock))

	mem := alignedBytes()
	l := proctest.Must(rwulock.At(mem, 24))
	require.NoError(t, errors.Join(l.ReadLock(bg), l.ReadLock(bg), l.UpdateLock(bg), l.RegisterWait()))
	require.Equal(t, append(make([]byte, 24), 2, 0, 0, 0x40, 1, 0, 0, 0), mem)
	require.Equal(t, "readers=2 update=true write=false waiters=1", l.State().String())
}

// alignedBytes returns 32 bytes of the heap. On a 32-bit stack they may be aligned to 4 only.
//
//go:noinline
func alignedBytes() []byte { return make([]byte, 32) }

func TestAtRefusesBadPlaces(t *testing.T) {
	mem := alignedBytes()
	for off := int64(1); off < 8; off++ {
		_, err := rwulock.At(mem, off)
		require.ErrorIs(t, err, rwulock.ErrMisaligned)
		_, err = rwulock.At(mem[off:], 0)
		require.ErrorIs(t, err, rwulock.ErrMisaligned)
	}
	for _, off := range []int64{-8, 32, 1 << 32, 1<<63 - 8} {
		_, err := rwulock.At(mem, off)
		require.ErrorIs(t, err, rwulock.ErrOutOfRange)
	}
	_, err := rwulock.At(mem[:31], 24)
	require.ErrorIs(t, err, rwulock.ErrOutOfRange)
}

func TestMisuseLeavesTheWordAlone(t *testing.T) {
	type L = *rwulock.Lock
	waiting := func(call func(L, context.Context) error) func(L) error {
		return func(l L) error { return call(l, bg) }
	}
	for _, c := range []struct {
		word uint64
		call func(L) error
		want error
	}{
		{0, L.ReadUnlock, rwulock.ErrNotHeld},
		{1, L.UpdateUnlock, rwulock.ErrNotHeld},
		{1 << 30, L.WriteUnlock, rwulock.ErrNotHeld},
		{0, L.DowngradeWriteToRead, rwulock.ErrNotHeld},
		{1, waiting(L.Upgrade), rwulock.ErrNotHeld},
		{1<<30 - 1, waiting(L.ReadLock), rwulock.ErrReaderOverflow},
		{(1<<31-1)<<32 | 1, waiting(L.WriteLock), rwulock.ErrWaitOverflow},
		{1, L.DeregisterWait, rwulock.ErrWaitUnderflow},
		{1<<31 | 1, waiting(L.ReadLock), rwulock.ErrInvalidState},
		{1<<31 | 1<<30, L.WriteUnlock, rwulock.ErrInvalidState},
		{1 << 63, waiting(L.WriteLock), rwulock.ErrInvalidState},
	} {
		mem := binary.LittleEndian.AppendUint64(alignedBytes()[:0], c.word)
		l := proctest.Must(rwulock.At(mem, 0))
		require.ErrorIs(t, c.call(l), c.want, "%#x", c.word)
		require.EqualValues(t, c.word, l.State())
	}
	_, err := new(rwulock.Lock).CompareAndSwap(0, write|reader)
	require.ErrorIs(t, err, rwulock.ErrInvalidState)
}

// A handle, and the waiting forms with one attempt, do just what the bare tries do.
func TestEveryFormAgrees(t *testing.T) {
	type L = rwulock.Locker
	plain := func(call func(L) error) func(L) (bool, error) {
		return func(l L) (bool, error) { err := call(l); return err == nil, err }
	}
	once := func(call func(L, context.Context) error) func(L) (bool, error) {
		return func(l L) (bool, error) {
			if err := call(l, bg); !errors.Is(err, timeout.ErrExpired) {
				return err == nil, err
			}
			return false, nil
		}
	}
	forms := [][]func(L) (bool, error){
		{L.TryReadLock, once(L.ReadLock)}, {L.TryUpdateLock, once(L.UpdateLock)}, {L.TryWriteLock, once(L.WriteLock)},
		{L.TryUpgrade, once(L.Upgrade)}, {L.TryUpgradeReadToUpdate}, {L.TryUpgradeReadToWrite},
		{plain(L.ReadUnlock)}, {plain(L.UpdateUnlock)}, {plain(L.WriteUnlock)},
		{plain(L.DowngradeWriteToUpdate)}, {plain(L.DowngradeWriteToRead)}, {plain(L.DowngradeUpdateToRead)},
	}
	for _, holds := range []rwulock.State{0, 1, 2, update - 1, update, update + 1, write - 1, write} {
		for _, state := range []rwulock.State{holds, holds + waiter} {
			for i, same := range forms {
				bare := lockIn(state)
				want, wantErr := same[0](bare)
				for _, form := range same {
					h := lockIn(state).With(nil, timeout.Attempts(1))
					got, err := form(h)
					require.Equal(t, want, got, "form %d on %v", i, state)
					require.Equal(t, wantErr, err)
					require.Equal(t, bare.State(), h.State())
				}
			}
		}
	}
}

func TestStateDecodesAnyWord(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		readers, waiters := rapid.IntRange(0, 1<<30-1).Draw(t, "readers"), rapid.IntRange(0, 1<<31-1).Draw(t, "waiters")
		bits := rapid.SampledFrom([]rwulock.State{0, update, write, update | write}).Draw(t, "bits")
		s := rwulock.State(readers) | bits | rwulock.State(waiters)<<32
		require.Equal(t, readers, s.Readers())
		require.Equal(t, waiters, s.Waiters())
		require.Equal(t, bits&update != 0, s.UpdateLocked())
		require.Equal(t, bits == write && readers == 0, s.WriteLocked())
		require.Equal(t, bits&write == 0 || s.WriteLocked(), s.Valid())
	})
}

func TestATryNeverLosesToAnotherReader(t *testing.T) {
	var l rwulock.Lock
	var readers sync.WaitGroup
	for range 4 {
		readers.Go(func() {
			for range 20_000 {
				if ok, err := l.TryReadLock(); !ok || err != nil || l.ReadUnlock() != nil {
					assert.Fail(t, "a read try failed", err)
					return
				}
			}
		})
	}
	readers.Wait()
}

func TestClosuresRelease(t *testing.T) {
	bare := new(rwulock.Lock)
	for _, l := range []rwulock.Locker{bare, bare.With(nil, timeout.Limit{})} {
		failed := errors.New("failed")
		for held, form := range map[rwulock.State]func(context.Context, func() error) error{reader: l.Read, update: l.Update, write: l.Write} {
			require.Same(t, failed, form(bg, func() error { require.Equal(t, held, l.State()); return failed }))
			require.PanicsWithValue(t, "boom", func() { _ = form(bg, func() error { panic("boom") }) })
			require.Zero(t, l.State())
			require.ErrorIs(t, form(bg, func() error { bare.Reset(); return nil }), rwulock.ErrNotHeld)
		}
		require.Panics(t, func() { _ = l.Update(bg, func() error { panic(l.Upgrade(bg)) }) })
		require.NoError(t, l.Write(bg, l.DowngradeWriteToUpdate))
		require.Zero(t, l.State())
	}
}

func TestSyncLocker(t *testing.T) {
	l := new(rwulock.Lock)
	for mode, held := range map[rwulock.Mode]rwulock.State{rwulock.Read: reader, rwulock.Update: update, rwulock.Write: write} {
		s := rwulock.SyncLocker(l, mode)
		s.Lock()
		require.Equal(t, held, l.State())
		require.NoError(t, <-async(func() error { s.Unlock(); return nil })) // another goroutine may release
		require.Panics(t, s.Unlock)
		require.Panics(t, rwulock.SyncLocker(lockIn(write).With(nil, timeout.Attempts(1)), mode).Lock)
	}
	require.Panics(t, func() { rwulock.SyncLocker(l, 0) })
}

func TestModeAsText(t *testing.T) {
	var m rwulock.Mode
	require.NoError(t, m.UnmarshalText([]byte("update")))
	require.Equal(t, rwulock.Update, m)
	require.Equal(t, []byte("update"), proctest.Must(m.MarshalText()))
	require.ErrorContains(t, m.UnmarshalText([]byte("shared")), "want read, update or write")
}
