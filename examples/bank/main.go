// Bank moves an amount from Alice to Bob, in the file "ledger" of the current folder,
// which any number of processes may share. It is the program of docs/tutorial.md, which
// kills it in the middle of a transfer and then repairs the ledger.
//
//	bank [-pause TIME] [-repair] AMOUNT
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/seglock/seglock/locktable"
	"github.com/seglock/seglock/rwulock"
)

type ledger struct {
	lock       rwulock.Lock
	alice, bob atomic.Int64 // they add up to zero
}

func main() {
	log.SetFlags(0)
	pause := flag.Duration("pause", 0, "stop for this long in the middle of the transfer")
	repair := flag.Bool("repair", false, "repair the ledger if a writer was killed")
	flag.Parse()
	amount, err := strconv.ParseInt(flag.Arg(0), 10, 64)
	if err != nil || flag.NArg() != 1 {
		log.Fatal("usage: bank [-pause TIME] [-repair] AMOUNT")
	}
	if err := transfer(context.Background(), amount, *pause, *repair); err != nil {
		log.Fatal(err)
	}
}

func transfer(ctx context.Context, amount int64, pause time.Duration, repair bool) (err error) {
	var (
		l     *ledger
		table *locktable.Table
	)
	options := locktable.EmbedOptions{AllTracked: true}
	if repair {
		// Bob's balance is written last, so it is the one to trust.
		options.Repair = func(context.Context, string) error {
			fmt.Println("repairing", l)
			l.alice.Store(-l.bob.Load())
			return nil
		}
	}
	l, table, err = locktable.Embed[ledger](ctx, "ledger", options)
	if err != nil {
		return err
	}
	defer table.Close()

	return table.Of(&l.lock).Do(ctx, rwulock.Write, func(locktable.Hold) error {
		l.alice.Add(-amount)
		linger(pause)
		l.bob.Add(amount)
		fmt.Println(l)
		return nil
	})
}

// linger gives you time to kill the process.
func linger(pause time.Duration) {
	if pause > 0 {
		fmt.Println("halfway")
		time.Sleep(pause)
	}
}

func (l *ledger) String() string {
	return fmt.Sprintf("alice=%d bob=%d", l.alice.Load(), l.bob.Load())
}
