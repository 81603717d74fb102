package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/futex"
	"github.com/seglock/seglock/internal/mapped"
)

// Tests replace these, to stage a restart and a system that has no futex.
var (
	Boot     = mapped.Boot
	Uptime   = mapped.Uptime
	UseFutex = futex.Supported
)

// A kernel is the real system: the files of one open table, and the clocks.
type kernel struct {
	table *mapped.File
	// life has all of the process's file locks on the table. It is a descriptor of its own
	// and never mapped, so that nothing but closing it keeps them.
	life    *mapped.File
	foreign *mapped.File // nil unless this is a side table
	// foreignLock is the file lock that is held on that.
	foreignLock mapped.Range
	claim       *mapped.Claim
	futex       bool
	closed      chan struct{}

	mu sync.Mutex
	// heir and foreignHeir are read-only, and hold what a child keeps after Inherit.
	heir, foreignHeir *mapped.File
}

func (k *kernel) size() (int64, error) { return k.table.Size() }
func (k *kernel) sync() error          { return k.table.OS().Sync() }

func (k *kernel) grow(size int64) error {
	if err := k.table.Grow(size); err != nil {
		return err
	}
	return k.sync()
}

func (k *kernel) mapOwn(off, n int64) ([]byte, error) {
	mem, err := k.table.Map(off, n)
	if errors.Is(err, mapped.ErrShortFile) {
		err = fmt.Errorf("%w: it was cut to less than %d bytes", ErrDamaged, off+n)
	}
	return mem, err
}

func (k *kernel) mapForeign(off, n int64) ([]byte, error) { return k.foreign.Map(off, n) }

func identify(f *mapped.File) identity {
	if f == nil {
		return identity{}
	}
	exact, err1 := f.Identity()
	lasting, err2 := f.LastingIdentity()
	if err1 != nil || err2 != nil {
		return identity{rand.Uint64(), rand.Uint64()} // like no other, which is the safe side
	}
	return identity{xxhash.Sum64String(exact), xxhash.Sum64String(lasting)}
}

func (k *kernel) origin() origin {
	o := origin{boot: xxhash.Sum64String(Boot()), file: identify(k.table), foreign: identify(k.foreign)}
	// A machine without a clock begins each boot at the same time, long ago.
	if uptime, now := Uptime(), time.Now(); uptime != 0 && now.Year() >= 2025 {
		o.bootedAt, o.uptime = time.Duration(now.UnixNano())-uptime, uptime
	}
	return o
}

func (k *kernel) setLock(r mapped.Range, kind mapped.Kind) (bool, error) {
	return k.life.TryLock(r, kind)
}

func (k *kernel) lockOpening(ctx context.Context) error {
	return k.life.Lock(ctx, opening, mapped.Exclusive)
}

func (k *kernel) locked(r mapped.Range) (bool, error) {
	probe := mapped.Exclusive
	switch {
	case r.Start >= heirs.Start && runtime.GOOS == "windows":
		return false, nil
	case r.Start >= lives.Start && r.Start < heirs.Start:
		probe = mapped.Shared // which, where a probe is a lock, does not collide with others
	}
	return cmp.Or(k.life, k.table).LockedByOthers(r, probe)
}

func (k *kernel) disinherit() error {
	k.mu.Lock()
	defer k.mu.Unlock()
	return closeAll(k.heir, k.foreignHeir)
}

func (k *kernel) close() error {
	close(k.closed)
	return errors.Join(closeAll(k.life, k.foreign, k.table), k.claim.Close())
}

func closeAll(files ...*mapped.File) (err error) {
	for _, file := range files {
		if file != nil {
			err = errors.Join(err, file.Close())
		}
	}
	return err
}

func (*kernel) now() time.Duration  { return clock.Now() }
func (*kernel) wall() time.Duration { return time.Duration(time.Now().UnixNano()) }

func (*kernel) yield(*atom.Uint64, uint64) { clock.Sleep(100 * time.Microsecond) }

func (*kernel) park(ctx context.Context, wakeUp <-chan struct{}, d time.Duration, precise bool) bool {
	if precise && d < 2*time.Millisecond { // which the runtime's timers would round up
		clock.Sleep(d)
		return false
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-wakeUp:
		return true
	case <-timer.C:
	case <-ctx.Done():
	}
	return false
}

func (*kernel) spawn(fn func()) { go fn() }

func (k *kernel) sleep(cell *atom.Uint32, v uint32, d time.Duration, renewals int) {
	if k.futex {
		futex.Wait(cell, v, d, renewals)
	} else {
		time.Sleep(min(d, checkInterval))
	}
}

func (k *kernel) wake(cell *atom.Uint32) bool { return k.futex && futex.Wake(cell) }
