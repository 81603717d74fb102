package golang

import (
	"context"
	"path/filepath"
	"strconv"

	"github.com/seglock/seglock/bench/arena"
	"github.com/seglock/seglock/compat"
)

// entries is the size of the maps that the Java worker fills: i to i+1, and "key-i" to "value-i".
const entries = 1 << 16

func (w *worker) openMap(name string) *compat.Map {
	if w.maps[name] == nil {
		w.maps[name] = get(compat.Open(context.Background(), filepath.Join(w.dir, name)))
	}
	return w.maps[name]
}

// lookups start from a Go value, as Java's start from a Java one: the key's encoding is timed.
func (w *worker) lookups(name string, decode bool) func() int64 {
	ctx, m := context.Background(), w.openMap(name)
	key, value := make([]byte, 0, 64), make([]byte, 0, 64)
	if name == "longs" {
		return func() (n int64) {
			for ; w.Running(); n++ {
				i := n % entries
				expect(get(compat.ParseLong(get(m.Get(ctx, compat.AppendLong(key, i), value)))) == i+1)
			}
			return n
		}
	}
	keys := make([]string, entries)
	for i := range keys {
		keys[i] = "key-" + strconv.Itoa(i)
	}
	return func() (n int64) {
		for ; w.Running(); n++ {
			k := keys[n%entries]
			v := get(m.Get(ctx, compat.AppendString(key, k), value))
			expect(v[len(v)-1] == k[len(k)-1])
			if decode {
				w.decoded = compat.ParseString(v)
			}
		}
		return n
	}
}

func expect(right bool) {
	if !right {
		panic("wrong value")
	}
}

func reopen(a *arena.Arena, path string) (n int64) {
	for ; a.Running(); n++ {
		must(get(compat.Open(context.Background(), path)).Close())
	}
	return n
}
