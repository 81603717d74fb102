package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
	"github.com/seglock/seglock/timeout"
)

// The calls that acquire, made of single attempts (hold.go) and waits (wait.go).

// A Request says how a lock is wanted.
type Request struct {
	Mode  rwulock.Mode
	Limit timeout.Limit
	Try   bool // do not wait: return no Hold and no error
	// IgnoringMark takes the lock even if it is marked inconsistent. Repairing does too, and
	// also takes over a hold that is Orphaned. Its hold ends with EndRepair.
	IgnoringMark, Repairing bool
	// Unconfirmed leaves [Hold.Confirm] to the caller.
	Unconfirmed bool

	// Holding says that the caller has other locks, which a repair may need. So none is run.
	Holding bool

	onlyMarked bool // give up with errRepaired once it is not
	brief      bool // its limit is not the caller's
}

func (r *Request) refusedFlags() uint32 {
	if r.Repairing || r.IgnoringMark {
		return barred
	}
	return barred | inconsistent
}

// CheckMode refuses anything but read, update and write.
func CheckMode(mode rwulock.Mode) error {
	if mode < rwulock.Read || mode > rwulock.Write {
		return fmt.Errorf("no valid mode: %v", mode)
	}
	return nil
}

// Acquire takes l as r says, after the table's repair function if l is marked.
func (l Lock) Acquire(ctx context.Context, r Request) (Hold, error) {
	h, err := l.acquireWhole(ctx, r)
	if !r.Unconfirmed && (!r.Repairing || !h.inherited()) {
		h.Confirm()
	}
	l.group.table.news.publish()
	return h, err
}

func (l Lock) acquire(ctx context.Context, r Request) (Hold, error) {
	for {
		h, err := l.await(ctx, r)
		if !errors.Is(err, errOrphaned) {
			return h, err
		}
		if h, err = l.TakeOver(ctx); h.Taken() {
			return h.inherit(ctx, r)
		} else if err != nil || r.Try {
			return Hold{}, err
		}
	}
}

// inherit readies a hold that was taken over for its repair.
func (h Hold) inherit(ctx context.Context, r Request) (Hold, error) {
	if r.onlyMarked = false; h.Mode() == rwulock.Update {
		if ok, err := h.upgrade(ctx, &word.Upgrade, r); !ok {
			return Hold{}, errors.Join(err, h.Abandon(true))
		}
	}
	h.annotate(inheritedHold)
	return h, nil
}

// EndRepair releases the hold of a repair. One that was taken over and has not had ClearMark
// stays on the word, since outsiders would get in and see the data.
func (h Hold) EndRepair() error {
	if h.Taken() {
		defer h.group.table.news.publish()
	}
	if h.inherited() {
		return h.Abandon(true)
	}
	return h.Unlock()
}

func (l Lock) await(ctx context.Context, r Request) (Hold, error) {
	w := waiter{Lock: l, Request: r, op: word.Acquires[r.Mode], kind: kind(r.Mode)}
	if r.Mode == rwulock.Read && l.State()&word.Update != 0 {
		l.look(passerBy)
	}
	_, err := w.run(ctx)
	return w.hold, err
}

var changes = [4][4]*word.Op{
	rwulock.Read:   {rwulock.Update: &word.ReadToUpdate, rwulock.Write: &word.ReadToWrite},
	rwulock.Update: {rwulock.Read: &word.UpdateToRead, rwulock.Write: &word.Upgrade},
	rwulock.Write:  {rwulock.Read: &word.WriteToRead, rwulock.Update: &word.WriteToUpdate},
}

// Change returns the transition from one mode to another.
func Change(from, to rwulock.Mode) *word.Op { return changes[from][to] }

// Try applies a change of mode without waiting. A downgrade always goes ahead.
func (h Hold) Try(op *word.Op) (bool, error) {
	if op.Grant < op.Drop && h.Taken() {
		return h.step(op)
	}
	return h.upgrade(context.Background(), op, Request{Try: true})
}

// Upgrade waits to turn an update hold into a write hold, ahead of the whole queue,
// whose writers could not get in before it anyway.
func (h Hold) Upgrade(ctx context.Context, limit timeout.Limit) error {
	if h.Taken() && h.quickUpgrade() {
		return nil
	}
	_, err := h.upgrade(ctx, &word.Upgrade, Request{Limit: limit})
	return err
}

func (h Hold) upgrade(ctx context.Context, op *word.Op, r Request) (bool, error) {
	if h.Mode() == 0 {
		return false, fmt.Errorf("%s: %w", op.Name, word.ErrNotHeld)
	}
	w := waiter{Lock: h.Lock(), Request: r, op: op, kind: wantsUpgrade, hold: h}
	return w.run(ctx)
}
