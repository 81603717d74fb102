package golang

import (
	"context"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/seglock/seglock/bench/arena"
	"github.com/seglock/seglock/compat"
)

// entries is the size of the maps that the Java worker fills: i to i+1, and "key-i" to "value-i".
const entries = 1 << 16

func (w *worker) openMap(name string, tracked bool) *compat.Map {
	open, id := compat.Open, name
	if tracked {
		open, id = compat.OpenTracked, "tracked "+name
	}
	if w.maps[id] == nil {
		w.maps[id] = get(open(context.Background(), filepath.Join(w.dir, name)))
	}
	return w.maps[id]
}

// onMap's loops start from Go values, as Java's start from Java ones: the encoding is timed.
func (w *worker) onMap(job, args string, slot int) func() int64 {
	name, how, _ := strings.Cut(args, " ")
	ctx, m, decode := context.Background(), w.openMap(name, how == "tracked"), how == "decoding"
	key, value := make([]byte, 0, 128), make([]byte, 0, 128) // on cache lines of their own
	switch job {
	case "put":
		return func() (n int64) {
			for ; w.Running(); n++ {
				must(m.Put(ctx, compat.AppendLong(key, n%entries), compat.AppendLong(value, n/entries)))
			}
			return n
		}
	case "put-remove":
		return func() (n int64) {
			for ; w.Running(); n++ {
				must(m.Put(ctx, compat.AppendLong(key, entries+n%entries), compat.AppendLong(value, n/entries)))
				must(m.Remove(ctx, compat.AppendLong(key, entries+n%entries)))
			}
			return n
		}
	}
	if name == "longs" {
		return func() (n int64) {
			for ; w.Running(); n++ {
				i := (n + int64(slot)*entries/8) % entries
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
