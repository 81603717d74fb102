// Recovery kills a worker process in the middle of a transfer, while it holds a
// write lock. The next transfer first repairs the data, and then
// goes on. The pattern to copy is in bank.go.
//
//	go run ./examples/recovery
package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
)

func main() {
	log.SetFlags(0)
	var err error
	if len(os.Args) == 3 && os.Args[1] == "worker" {
		err = work(context.Background(), os.Args[2])
	} else {
		err = run(context.Background(), os.Stdout)
	}
	if err != nil {
		log.Fatal("recovery: ", err)
	}
}

func run(ctx context.Context, out io.Writer) error {
	dir, err := os.MkdirTemp("", "seglock-recovery")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	b, err := openBank(ctx, dir)
	if err != nil {
		return err
	}
	defer b.table.Close()
	// No other process is running at these moments, so no lock is needed to look.
	show := func(event string) {
		fmt.Fprintf(out, "%-40s alice=%d bob=%d repairs=%d\n", event, b.alice.Load(), b.bob.Load(), b.repairs)
	}

	if err := b.transfer(ctx, 10, func() {}); err != nil {
		return err
	}
	show("Moved 10.")
	if err := killHalfway(ctx, dir); err != nil {
		return err
	}
	show("Killed a worker that was moving 500.")
	if err := b.transfer(ctx, 5, func() {}); err != nil {
		return err
	}
	show("Moved 5.")
	return nil
}

func killHalfway(ctx context.Context, dir string) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	worker := exec.CommandContext(ctx, self, "worker", dir)
	worker.Stderr = os.Stderr
	if _, err := worker.StdinPipe(); err != nil {
		return err
	}
	says, err := worker.StdoutPipe()
	if err != nil {
		return err
	}
	if err := worker.Start(); err != nil {
		return err
	}
	defer worker.Wait() //nolint:errcheck // it would report the kill
	if _, err := bufio.NewReader(says).ReadString('\n'); err != nil {
		return fmt.Errorf("the worker did not get halfway: %w", err)
	}
	return worker.Process.Kill()
}

// work stops halfway through a transfer, for as long as its parent lives.
func work(ctx context.Context, dir string) error {
	b, err := openBank(ctx, dir)
	if err != nil {
		return err
	}
	defer b.table.Close()
	return b.transfer(ctx, 500, func() {
		fmt.Println("halfway")
		_, _ = io.Copy(io.Discard, os.Stdin)
	})
}
