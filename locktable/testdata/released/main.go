// This program is built against the first release, whose tables have format 1. It opens
// the table that its argument names, or else the side table of that file, takes some
// locks, and holds them until its input ends.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/seglock/seglock/locktable"
)

func must[T any](v T, err error) T {
	if err != nil {
		fmt.Println(errors.Is(err, locktable.ErrVersion), err)
		os.Exit(0)
	}
	return v
}

func main() {
	ctx, path := context.Background(), os.Args[1]
	open, c := locktable.Create, locktable.Config{Owners: 64, Groups: []locktable.Group{
		{Name: "barging", Locks: 4}, {Name: "fair", Locks: 4, Order: locktable.Fair}, {Name: "open", Locks: 4, Outsiders: true},
	}}
	if strings.HasSuffix(path, ".data") {
		open, c.Groups = locktable.Beside, []locktable.Group{{Name: "open", Locks: 4, Offset: 8, Stride: 16}}
	}
	owner := must(must(open(ctx, path, c)).NewOwner())
	for _, g := range c.Groups {
		must(0, must(owner.LockAt(g.Name, 0)).ReadLock(ctx))
		written := must(owner.LockAt(g.Name, 1))
		must(0, errors.Join(written.WriteLock(ctx), written.SetVariable(42)))
	}
	fmt.Println("holding")
	must(io.ReadAll(os.Stdin))
}
