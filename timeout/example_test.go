package timeout_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// A wait that ends says what it wanted, and what stood in its way.
func ExampleAfter() {
	var lock rwulock.Lock
	ctx := context.Background()
	if err := lock.WriteLock(ctx); err != nil {
		log.Fatal(err)
	}

	err := lock.With(nil, timeout.After(5*time.Millisecond)).ReadLock(ctx)
	var ended *timeout.Error
	if errors.As(err, &ended) {
		fmt.Println(ended.Wanted+":", ended.Err)
		fmt.Println(rwulock.State(ended.State))
	}
	// Output:
	// read lock: wait limit reached
	// readers=0 update=false write=true waiters=0
}

// A wait that its context ended has the context's error.
func ExampleError() {
	var lock rwulock.Lock
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Millisecond)
	defer cancel()
	if err := lock.WriteLock(ctx); err != nil {
		log.Fatal(err)
	}

	err := lock.ReadLock(ctx)
	fmt.Println(errors.Is(err, context.DeadlineExceeded), errors.Is(err, timeout.ErrExpired))
	// Output: true false
}
