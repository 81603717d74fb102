package main

import (
	"context"
	"io"
	"iter"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/lines"
)

type parsedLine struct {
	compat.Entry
	number      int
	unread, bad error // of the input, and of the line
}

// parseAhead reads and parses in another goroutine, as that takes as long as the puts.
func (c *codec) parseAhead(ctx context.Context, in io.Reader) iter.Seq[parsedLine] {
	return func(yield func(parsedLine) bool) {
		batches, done := make(chan []parsedLine, 16), make(chan struct{})
		defer close(done)
		go c.parseAll(interruptibly(ctx, in), batches, done)
		for batch := range batches {
			for _, line := range batch {
				if !yield(line) {
					return
				}
			}
		}
	}
}

// parseAll sends what it has before each read, which may wait for a slow pipe.
func (c *codec) parseAll(in io.Reader, batches chan<- []parsedLine, done <-chan struct{}) {
	defer close(batches)
	// Batches are used again, once those in the channel and the receiver's have gone by.
	ring, at := make([][]parsedLine, cap(batches)+2), 0
	send := func() bool {
		select {
		case batches <- ring[at]:
			at = (at + 1) % len(ring)
			ring[at] = ring[at][:0]
			return true
		case <-done:
			return false
		}
	}
	defer send()
	for line, err := range lines.Read(readFunc(func(p []byte) (int, error) {
		if !send() {
			return 0, io.ErrClosedPipe
		}
		return in.Read(p)
	})) {
		e, bad := c.parseLine(line.Text)
		ring[at] = append(ring[at], parsedLine{e, line.Number, err, bad})
	}
}

type readFunc func([]byte) (int, error)

func (f readFunc) Read(p []byte) (int, error) { return f(p) }
