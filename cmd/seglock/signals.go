package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"slices"
	"sync"
	"syscall"
	"time"
)

// An interruption is the signal that ended a context.
type interruption syscall.Signal

func (i interruption) Error() string { return syscall.Signal(i).String() }

// endingSignals would kill the process with its locks held. What the caller ignores stays
// ignored, here and in a command: SIGHUP under nohup, and SIGINT and SIGQUIT in a shell's
// background. Go's runtime does not tell of SIGQUIT, or any other, so that goes by SIGINT.
var endingSignals = sync.OnceValue(func() []os.Signal {
	signals := []os.Signal{syscall.SIGTERM}
	if signal.Ignored(syscall.SIGINT) {
		signal.Ignore(syscall.SIGQUIT)
	} else {
		signals = append(signals, syscall.SIGINT, syscall.SIGQUIT)
	}
	if !signal.Ignored(syscall.SIGHUP) {
		signals = append(signals, syscall.SIGHUP)
	}
	return slices.Clip(signals)
})

// dieIfInterrupted dies of the SIGINT that has ended the work, if there was one. A shell takes
// any exit code to mean that Ctrl-C was dealt with, and goes on with its loop.
func dieIfInterrupted(ctx context.Context) {
	select { // the command may have died of it before it was seen here
	case <-ctx.Done():
	case <-time.After(100 * time.Millisecond):
	}
	if self, err := os.FindProcess(os.Getpid()); err == nil && errors.Is(context.Cause(ctx), interruption(syscall.SIGINT)) {
		if signal.Reset(syscall.SIGINT); self.Signal(os.Interrupt) == nil {
			time.Sleep(time.Second) // which only the first process of a container outlives
		}
	}
}

// interruptible returns a context that the first of the ending signals ends.
func interruptible() (context.Context, func()) {
	// A closed pipe must be an error too, not death. Ignoring it would be inherited.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)

	ctx, cancel := context.WithCancelCause(context.Background())
	received := make(chan os.Signal, 1)
	signal.Notify(received, endingSignals()...)
	go func() {
		select {
		case s := <-received:
			cancel(interruption(s.(syscall.Signal)))
		case <-ctx.Done():
		}
	}()
	return ctx, func() { cancel(nil) }
}
