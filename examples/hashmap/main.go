// Hashmap is a hash map in a mapped file, with a lock in each segment's header:
// read to look up, update to search, upgrade to write. The map is in map.go. This
// file has several processes count the same keys in it, and checks the result.
//
//	go run ./examples/hashmap
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"path/filepath"
)

const workers, keys, rounds = 4, 1000, 500

func main() {
	log.SetFlags(0)
	var err error
	if len(os.Args) == 3 && os.Args[1] == "worker" {
		err = work(context.Background(), os.Args[2])
	} else {
		err = run(context.Background(), os.Stdout)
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
	if err := runWorkers(ctx, path); err != nil {
		return err
	}

	m, err := openMap(path)
	if err != nil {
		return err
	}
	defer m.close()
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
	return nil
}

func runWorkers(ctx context.Context, path string) error {
	self, err := os.Executable()
	if err != nil {
		return err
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

// work counts every key, and looks it up while the others change it.
func work(ctx context.Context, path string) error {
	m, err := openMap(path)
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
