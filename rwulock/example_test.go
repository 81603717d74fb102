package rwulock_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// A lock can be a field, here on the heap and just as well in shared memory.
func Example() {
	var shard struct {
		lock  rwulock.Lock
		count uint64
	}
	ctx := context.Background()

	err := shard.lock.Write(ctx, func() error {
		shard.count++
		return nil
	})
	if err != nil {
		log.Fatal(err)
	}
	err = shard.lock.Read(ctx, func() error {
		fmt.Println(shard.count, shard.lock.State())
		return nil
	})
	if err != nil {
		log.Fatal(err)
	}
	// Output: 1 readers=1 update=false write=false waiters=0
}

// Decide beside the readers, and shut them out only if there is something to write.
func ExampleLock_Update() {
	var lock rwulock.Lock
	var highest int
	ctx := context.Background()

	for _, bid := range []int{5, 3, 8} {
		err := lock.Update(ctx, func() error {
			if bid > highest {
				if err := lock.Upgrade(ctx); err != nil {
					return err
				}
				highest = bid
			}
			fmt.Println("bid", bid, "write lock:", lock.State().WriteLocked())
			return nil
		})
		if err != nil {
			log.Fatal(err)
		}
	}
	// Output:
	// bid 5 write lock: true
	// bid 3 write lock: false
	// bid 8 write lock: true
}

// Busy is false, and misuse is an error.
func ExampleLock_TryWriteLock() {
	var lock rwulock.Lock
	fmt.Println(lock.TryReadLock())
	fmt.Println(lock.TryWriteLock())
	fmt.Println(errors.Is(lock.WriteUnlock(), rwulock.ErrNotHeld))
	// Output:
	// true <nil>
	// false <nil>
	// true
}

func ExampleLock_With() {
	var lock rwulock.Lock
	ctx := context.Background()
	if err := lock.ReadLock(ctx); err != nil {
		log.Fatal(err)
	}

	impatient := lock.With(nil, timeout.Attempts(3))
	fmt.Println(errors.Is(impatient.WriteLock(ctx), timeout.ErrExpired))
	fmt.Println(lock.State())
	// Output:
	// true
	// readers=1 update=false write=false waiters=0
}

// This is what a JVM leaves if it is killed while it waits to write.
func ExampleState() {
	fmt.Println(rwulock.State(0x1_00000000))
	// Output: readers=0 update=false write=false waiters=1
}
