package locktable_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

// Every process opens the same file, and any of its goroutines locks any name.
func Example() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	ctx := context.Background()

	table, err := locktable.Create(ctx, filepath.Join(dir, "app.locks"), locktable.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer table.Close()
	hold, err := table.Lock(ctx, rwulock.Write, "alice", "bob")
	if err != nil {
		log.Fatal(err)
	}
	_, free, err := table.TryLock(rwulock.Read, "bob")
	fmt.Println(free, err, hold.Unlock())
	// Output: false <nil> <nil>
}

// The struct lies in the file, lock and all. For a repair, see examples/bank.
func ExampleEmbed() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	ctx := context.Background()

	type counter struct {
		Lock rwulock.Lock
		N    int64
	}
	c, table, err := locktable.Embed[counter](ctx, filepath.Join(dir, "counter"), locktable.EmbedOptions{AllTracked: true})
	if err != nil {
		log.Fatal(err)
	}
	defer table.Close()
	err = table.Of(&c.Lock).Do(ctx, rwulock.Write, func(locktable.Hold) error { c.N++; return nil })
	fmt.Println(c.N, err)
	// Output: 1 <nil>
}

// An owner gives a group's locks the methods of package rwulock.
func ExampleOwner() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	ctx := context.Background()

	table, err := locktable.Create(ctx, filepath.Join(dir, "bank.locks"), locktable.Config{
		Groups: []locktable.Group{{Name: "accounts", Locks: 16}, {Name: "log", Order: locktable.Fair}},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer table.Close()
	owner, err := table.NewOwner()
	if err != nil {
		log.Fatal(err)
	}
	defer owner.Close()

	lock, err := owner.LockFor("accounts", []byte("alice"))
	if err != nil {
		log.Fatal(err)
	}
	err = lock.Write(ctx, func() error {
		fmt.Println("holding", lock, "to", lock.Held())
		return nil
	})
	if err != nil {
		log.Fatal(err)
	}
	// Output: holding accounts[9] to write
}

// Hold takes locks in the table's order, whichever way they are asked for.
func ExampleOwner_Hold() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	ctx := context.Background()
	table, err := locktable.Create(ctx, filepath.Join(dir, "bank.locks"), locktable.Config{
		Groups: []locktable.Group{{Name: "accounts", Locks: 16}},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer table.Close()
	owner, err := table.NewOwner()
	if err != nil {
		log.Fatal(err)
	}
	defer owner.Close()

	var requests []locktable.Request
	for _, index := range []int{7, 2} {
		lock, err := owner.LockAt("accounts", index)
		if err != nil {
			log.Fatal(err)
		}
		requests = append(requests, locktable.Request{Lock: lock, Mode: rwulock.Write})
	}
	fmt.Println(owner.Hold(ctx, requests, func() error {
		held, err := table.Status()
		for _, s := range held {
			fmt.Println(s.Group, s.Index, s.Holders[0].Mode)
		}
		return err
	}))
	// Output:
	// accounts 2 write
	// accounts 7 write
	// <nil>
}
