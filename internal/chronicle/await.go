package chronicle

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/seglock/seglock/internal/budget"
	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/timeout"
	"github.com/seglock/seglock/yield"
)

// A creator leaves its file empty only while it composes the header.
const emptyPatience = 2 * time.Second

// AwaitLayout waits until the file is ready, and if share is set leaves it locked
// as a JVM does.
func AwaitLayout(ctx context.Context, f *mapped.File, share bool) (*Layout, error) {
	_, hasDeadline := ctx.Deadline()
	backoff := yield.Sleep(time.Millisecond, 20*time.Millisecond)
	for timer := budget.Start(ctx, budget.Limit{}); ; {
		l, err := tryLayout(f, share)
		if !errors.Is(err, ErrNotReady) {
			return l, err
		}
		ended := timer.Next()
		if ended == nil && !hasDeadline && errors.Is(err, ErrEmpty) && timer.Elapsed() > emptyPatience {
			ended = timeout.ErrExpired
		}
		if ended != nil {
			return nil, fmt.Errorf("%w (waited %v: %w)", err, timer.Elapsed().Round(time.Millisecond), ended)
		}
		backoff.Yield(ctx, yield.Wait{Attempts: timer.Attempts(), Left: timer.Left()})
	}
}

// tryLayout takes the file lock only for a file that is ready, because a creator
// and a recovery both need the exclusive one. It then looks again, since a
// recovery may have begun in between.
func tryLayout(f *mapped.File, share bool) (*Layout, error) {
	if l, err := ReadLayout(OnDisk{File: f}); err != nil || !share {
		return l, err
	}
	switch ok, err := f.TryShare(); {
	case err != nil:
		return nil, err
	case !ok:
		return nil, fmt.Errorf("%w: another process holds the exclusive file lock, as a recovery does", ErrNotReady)
	}
	l, err := ReadLayout(OnDisk{File: f})
	if err != nil {
		return nil, errors.Join(err, f.Unshare())
	}
	return l, nil
}
