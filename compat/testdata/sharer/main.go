// This program is built against release 814d5c1 and against today's code. It opens a
// table, a struct and a map in the folder that its argument names, and does as it is told.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

func must[T any](v T, err error) T {
	if err != nil {
		fmt.Println(errors.Is(err, locktable.ErrVersion), err)
		os.Exit(0)
	}
	return v
}

type counters struct {
	Lock            rwulock.Lock
	ByField, ByName int64
}

func main() {
	ctx, dir := context.Background(), os.Args[1]
	table := must(locktable.Create(ctx, dir+"/locks", locktable.Config{}))
	c, side, err := locktable.Embed[counters](ctx, dir+"/struct", locktable.EmbedOptions{AllTracked: true})
	m := must(compat.OpenTracked(ctx, must(dir, err)+"/map.cm3"))
	key := compat.AppendLong(nil, 0)
	increment := func(n *int64) func(locktable.Hold) error { return func(locktable.Hold) error { *n++; return nil } }
	fmt.Println("open")
	for in := bufio.NewScanner(os.Stdin); in.Scan(); {
		switch in.Text() {
		case "count":
			var all sync.WaitGroup
			for g := range 4 {
				all.Go(func() {
					for i := range 5000 {
						// The second name is new each time, so that both releases keep binding.
						must(0, table.Do(ctx, rwulock.Write, []string{"n", fmt.Sprint(g, i)}, increment(&c.ByName)))
						must(0, side.Of(&c.Lock).Do(ctx, rwulock.Write, increment(&c.ByField)))
						must(m.AddLong(ctx, key, 1))
					}
				})
			}
			all.Wait()
			fmt.Println("counted")
		case "show":
			fmt.Println(c.ByName, c.ByField, must(m.AddLong(ctx, key, 0)))
		case "hold":
			must(table.Lock(ctx, rwulock.Write, "m", "n"))
			must(side.Of(&c.Lock).Lock(ctx, rwulock.Write))
			must(0, m.SegmentFor(key).ReadLock(ctx))
			fmt.Println("held")
		case "inherit":
			_, byName := table.Lock(ctx, rwulock.Read, "n")
			_, byField := side.Of(&c.Lock).Lock(ctx, rwulock.Read)
			must(m.AddLong(ctx, key, 1))
			fmt.Println(errors.Is(byName, locktable.ErrInconsistent), errors.Is(byField, locktable.ErrInconsistent))
		}
	}
}
