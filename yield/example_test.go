package yield_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
	"github.com/seglock/seglock/yield"
)

// A background job that would rather be late than use the CPU.
func ExampleSleep() {
	var lock rwulock.Lock
	ctx := context.Background()
	if err := lock.WriteLock(ctx); err != nil {
		log.Fatal(err)
	}
	time.AfterFunc(5*time.Millisecond, func() { _ = lock.WriteUnlock() })

	sleepy := lock.With(yield.Sleep(time.Millisecond, 50*time.Millisecond), timeout.Limit{})
	fmt.Println(sleepy.ReadLock(ctx), sleepy.State())
	// Output: <nil> readers=1 update=false write=false waiters=0
}

// logged is a strategy that reports each failed attempt and leaves the rest to another.
type logged struct{ yield.Strategy }

func (l logged) Yield(ctx context.Context, w yield.Wait) {
	fmt.Println("attempt", w.Attempts, "failed")
	l.Strategy.Yield(ctx, w)
}

func ExampleStrategy() {
	var lock rwulock.Lock
	ctx := context.Background()
	if err := lock.WriteLock(ctx); err != nil {
		log.Fatal(err)
	}

	err := lock.With(logged{yield.Scheduler()}, timeout.Attempts(3)).ReadLock(ctx)
	fmt.Println("gave up:", errors.Is(err, timeout.ErrExpired))
	// Output:
	// attempt 1 failed
	// attempt 2 failed
	// gave up: true
}
