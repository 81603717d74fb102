// Hashmap is a hash map in a mapped file, with a lock in each bucket: read to look up, update
// to search, upgrade to write. It grows while others use it. The map is in map.go. This file
// has one process killed in the middle of an insert, and several others count the same keys.
// Then it checks the result.
//
//	go run ./examples/hashmap -buckets 32
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"path/filepath"
)

const workers, keys, rounds = 4, 1000, 200

var width = flag.Int("buckets", 32, "how many buckets the map begins with, and grows by")

func main() {
	log.SetFlags(0)
	flag.Parse()
	var err error
	switch ctx := context.Background(); {
	case *width < 1:
		err = errors.New("-buckets must be 1 or more")
	case flag.Arg(0) == "victim":
		err = dieInserting(ctx, flag.Arg(1))
	case flag.Arg(0) == "worker":
		err = work(ctx, flag.Arg(1))
	default:
		err = run(ctx, os.Stdout)
	}
	if err != nil {
		log.Fatal("hashmap: ", err)
	}
}

func run(ctx context.Context, out io.Writer) error {
	dir, err := os.MkdirTemp("", "seglock-hashmap")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "counts.map")
	m, err := openMap(ctx, path, *width)
	if err != nil {
		return err
	}
	defer m.close()
	if err := runWorkers(ctx, path); err != nil {
		return err
	}

	var total uint64
	for key := range uint64(keys) {
		count, _, err := m.get(ctx, key)
		if err != nil {
			return err
		}
		if count != workers*rounds {
			return fmt.Errorf("key %d was counted %d times, not %d", key, count, workers*rounds)
		}
		total += count
	}
	fmt.Fprintf(out, "%d processes made %d updates to %d keys, and none was lost.\n", workers, total, keys)
	entries, err := m.len(ctx)
	fmt.Fprintf(out, "With the key that a killed writer had not yet counted, the map has %d, in %d buckets.\n", entries, m.size())
	return err
}

func runWorkers(ctx context.Context, path string) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	if out, err := exec.CommandContext(ctx, self, "victim", path).Output(); string(out) != "halfway\n" {
		return fmt.Errorf("the victim did not get halfway: %w", err)
	}
	results := make(chan error)
	for range workers {
		cmd := exec.CommandContext(ctx, self, "worker", path)
		cmd.Stderr = os.Stderr
		go func() { results <- cmd.Run() }()
	}
	for range workers {
		err = errors.Join(err, <-results)
	}
	return err
}

// dieInserting is killed while it holds a write lock.
func dieInserting(ctx context.Context, path string) error {
	m, err := openMap(ctx, path, *width)
	if err != nil {
		return err
	}
	self, err := os.FindProcess(os.Getpid())
	if err != nil {
		return err
	}
	m.halfway = func() {
		fmt.Println("halfway")
		log.Fatal(self.Kill())
	}
	return m.add(ctx, keys, 1)
}

// work counts every key, and looks it up while the others change it.
func work(ctx context.Context, path string) error {
	m, err := openMap(ctx, path, *width)
	if err != nil {
		return err
	}
	defer m.close()
	for round := range uint64(rounds) {
		for key := range uint64(keys) {
			if err := m.add(ctx, key, 1); err != nil {
				return err
			}
			count, found, err := m.get(ctx, key)
			if err != nil {
				return err
			}
			if !found || count <= round {
				return fmt.Errorf("key %d has %d after %d updates by this process alone", key, count, round+1)
			}
		}
	}
	return nil
}
