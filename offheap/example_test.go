package offheap_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/seglock/seglock/offheap"
)

// Any number of processes can do this at once: the lock at offset 0 guards the
// counter at offset 8.
func Example() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	count := func(ctx context.Context) error {
		f, err := offheap.Create(filepath.Join(dir, "visits"), 16)
		if err != nil {
			return err
		}
		defer f.Close()
		lock, err := f.LockAt(0)
		if err != nil {
			return err
		}
		return lock.Write(ctx, func() error {
			visits := binary.LittleEndian.Uint64(f.Bytes()[8:]) + 1
			binary.LittleEndian.PutUint64(f.Bytes()[8:], visits)
			fmt.Println("visit", visits)
			return nil
		})
	}
	for range 2 {
		if err := count(context.Background()); err != nil {
			log.Fatal(err)
		}
	}
	// Output:
	// visit 1
	// visit 2
}

// After Close a lock can be released, but not taken.
func ExampleFile_Close() {
	f, err := offheap.Anonymous(8)
	if err != nil {
		log.Fatal(err)
	}
	lock, err := f.LockAt(0)
	if err != nil {
		log.Fatal(err)
	}
	ctx := context.Background()

	fmt.Println(lock.WriteLock(ctx), f.Close(), lock.WriteUnlock())
	fmt.Println(errors.Is(lock.WriteLock(ctx), offheap.ErrClosed))
	// Output:
	// <nil> <nil> <nil>
	// true
}
