package main

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

const slotsPerBucket = 14

// A bucket lies in the file as it is declared here. All zeros is empty and unlocked, so a
// new file needs no setting up and nobody has to go first.
type bucket struct {
	lock    rwulock.Lock
	entries uint64
	width   atomic.Uint64 // in the first bucket: how many make a level
	slots   [slotsPerBucket]slot
}

// A slot is filled first and marked as used last, which the atomic store ensures. So a
// writer that is killed leaves a whole entry or none.
type slot struct {
	key, value uint64
	used       atomic.Bool
}

// A hashMap maps numbers to numbers for all processes that open its file, and outlives any of
// them being killed. Its buckets come in levels. A key whose bucket is full goes to the same
// bucket of the next level, which is added if need be. Keys are never removed.
type hashMap struct {
	path    string
	width   int
	halfway func() // is called in the middle of each insert, to stage a kill there

	newest atomic.Pointer[view]
	mu     sync.Mutex
	views  []*view // all stay open, since a goroutine may be using any
}

// A view is the file as far as it had grown.
type view struct {
	buckets []bucket
	table   *locktable.Table
}

// openMap gives a new map so many buckets in each level. One that exists keeps its own.
func openMap(ctx context.Context, path string, width int) (*hashMap, error) {
	m := &hashMap{path: path, halfway: func() {}}
	v, err := m.grow(ctx, 1)
	if err != nil {
		return nil, err
	}
	v.buckets[0].width.CompareAndSwap(0, uint64(width))
	m.width = int(v.buckets[0].width.Load())
	return m, nil
}

// grow returns a view of n buckets at least.
func (m *hashMap) grow(ctx context.Context, n int) (v *view, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if v = m.newest.Load(); v != nil && len(v.buckets) >= n {
		return v, nil
	}
	v = new(view)
	v.buckets, v.table, err = locktable.EmbedSlice[bucket](ctx, m.path, n, locktable.EmbedOptions{AllTracked: true, Repair: v.repair})
	if err == nil {
		m.views = append(m.views, v)
		m.newest.Store(v)
	}
	return v, err
}

// repair runs under the write lock of a bucket whose writer was killed. Only its count can be wrong.
func (v *view) repair(ctx context.Context, _ string) error {
	b := &v.buckets[locktable.DamageOf(ctx).Index]
	b.entries = b.count()
	return nil
}

// close unmaps the buckets too, so every other call must have returned.
func (m *hashMap) close() (err error) {
	for _, v := range m.views {
		err = errors.Join(err, v.table.Close())
	}
	return err
}

// do calls fn under the lock of the bucket at an index, for which it grows the file.
func (m *hashMap) do(ctx context.Context, i int, mode rwulock.Mode, fn func(*bucket, locktable.Hold) error) (err error) {
	v := m.newest.Load()
	if i >= len(v.buckets) {
		if v, err = m.grow(ctx, (i/m.width+1)*m.width); err != nil {
			return err
		}
	}
	return v.table.Of(&v.buckets[i].lock).Do(ctx, mode, func(h locktable.Hold) error { return fn(&v.buckets[i], h) })
}

// size is how many buckets the file has, whoever has added them.
func (m *hashMap) size() int { return m.newest.Load().table.Rows() }

// get looks a key up under the read lock.
func (m *hashMap) get(ctx context.Context, key uint64) (value uint64, found bool, err error) {
	for i, full := m.home(key), true; full && err == nil && i < m.size(); i += m.width {
		err = m.do(ctx, i, rwulock.Read, func(b *bucket, _ locktable.Hold) error {
			at := b.search(key)
			if full = at == nil; !full && at.used.Load() {
				value, found = at.value, true
			}
			return nil
		})
	}
	return value, found, err
}

// add adds n to a key's value, which starts at zero. It searches under the update
// lock, beside readers, and shuts them out only for the store. No writer can get in
// during the upgrade, so the slot that it found is still the right one.
func (m *hashMap) add(ctx context.Context, key, n uint64) (err error) {
	for i, full := m.home(key), true; full && err == nil; i += m.width {
		err = m.do(ctx, i, rwulock.Update, func(b *bucket, h locktable.Hold) error {
			at := b.search(key)
			if full = at == nil; full {
				return nil
			}
			if err := h.Upgrade(ctx); err != nil {
				return err
			}
			if at.used.Load() {
				at.value += n
				return nil
			}
			at.key, at.value = key, n
			at.used.Store(true)
			m.halfway()
			b.entries++
			return nil
		})
	}
	return err
}

// len counts the entries, a bucket at a time.
func (m *hashMap) len(ctx context.Context) (n uint64, err error) {
	for i := 0; i < m.size() && err == nil; i++ {
		err = m.do(ctx, i, rwulock.Read, func(b *bucket, _ locktable.Hold) error { n += b.entries; return nil })
	}
	return n, err
}

// home is Fibonacci hashing. Unlike hash/maphash it is the same in every process.
func (m *hashMap) home(key uint64) int { return int(key * 0x9e3779b97f4a7c15 >> 32 % uint64(m.width)) }

// search returns the slot that has key or would get it, or nil if there is neither.
func (b *bucket) search(key uint64) *slot {
	for i := range b.slots {
		if at := &b.slots[i]; !at.used.Load() || at.key == key {
			return at
		}
	}
	return nil
}

func (b *bucket) count() (n uint64) {
	for n < slotsPerBucket && b.slots[n].used.Load() {
		n++
	}
	return n
}
