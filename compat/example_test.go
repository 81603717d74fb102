package compat_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/rwulock"
)

// sample returns a scratch copy of a map from Long to Long that Java wrote.
func sample() (path string, remove func()) {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	check(os.CopyFS(dir, os.DirFS("../fixtures/maps")))
	return filepath.Join(dir, "long-long.cm3"), func() { os.RemoveAll(dir) }
}

func openSample() (m *compat.Map, done func()) {
	path, remove := sample()
	m, err := compat.Open(context.Background(), path)
	check(err)
	return m, func() { m.Close(); remove() }
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	path, remove := sample()
	defer remove()
	ctx := context.Background()

	m, err := compat.Open(ctx, path) // JVMs may have it open too
	check(err)
	defer m.Close()

	numbers, err := compat.As[int64, int64](m)
	check(err)
	check(numbers.Put(ctx, 1000, 42))
	fmt.Println(numbers.Add(ctx, 1000, 1))
	// Output: 43 <nil>
}

func ExampleMap_Compute() {
	m, done := openSample()
	defer done()
	ctx, key := context.Background(), compat.AppendLong(nil, 1)

	// Count down, and remove the entry at zero.
	check(m.Compute(ctx, key, func(old []byte, _ bool) ([]byte, bool, error) {
		n, err := compat.ParseLong(old)
		return compat.AppendLong(old[:0], n-1), n > 1, err
	}))

	_, err := m.Get(ctx, key, nil)
	fmt.Println(err)
	// Output: key not found
}

func ExampleMap_All() {
	m, done := openSample()
	defer done()

	var highest int64
	for e, err := range m.All(context.Background()) {
		check(err)
		key, err := compat.ParseLong(e.Key)
		check(err)
		highest = max(highest, key)
	}
	fmt.Println(highest)
	// Output: 49
}

func ExampleMap_ModifyKeys() {
	m, done := openSample()
	defer done()
	ctx := context.Background()

	keys := [][]byte{compat.AppendLong(nil, 1), compat.AppendLong(nil, 2)}
	check(m.ModifyKeys(ctx, keys, func(values [][]byte) error {
		values[0], values[1] = values[1], values[0]
		return nil
	}))
	check(m.View(ctx, keys[0], func(value []byte) error {
		fmt.Println(compat.ParseLong(value))
		return nil
	}))
	// Output: 2 <nil>
}

func ExampleMap_Hold() {
	m, done := openSample()
	defer done()

	key := compat.AppendLong(nil, 7)
	s := m.SegmentFor(key)
	check(m.Hold(context.Background(), rwulock.Read, []int{0, 1, 2, 3}, func() error {
		value, err := s.Find(key)
		fmt.Printf("%v %v\n", value, s.State())
		return err
	}))
	// Output: [7 0 0 0 0 0 0 0] readers=1 update=false write=false waiters=0
}

func ExampleMap_Snapshot() {
	m, done := openSample()
	defer done()
	dir, err := os.MkdirTemp("", "backup")
	check(err)
	defer os.RemoveAll(dir)

	stats, err := m.Snapshot(context.Background(), filepath.Join(dir, "copy.cm3"), compat.SnapshotOptions{})
	check(err)
	fmt.Println(stats.Size, "bytes")
	// Output: 12288 bytes
}

func ExampleOpenTracked() {
	path, remove := sample()
	defer remove()
	ctx := context.Background()

	m, err := compat.OpenTracked(ctx, path)
	check(err)
	defer m.Close()

	check(m.View(ctx, compat.AppendLong(nil, 7), func([]byte) error {
		held, err := m.Table().Status()
		fmt.Println(held[0].Group, held[0].Holders[0].Mode)
		return err
	}))
	// Output: segments read
}
