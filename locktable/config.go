package locktable

import (
	"context"
	"fmt"
	"io/fs"
	"log/slog"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/internal/mapped"
)

// Order says who gets a lock that several want. In both orders a reader passes a
// waiting updater, whom it does not delay.
type Order uint8

const (
	// Barging lets a newcomer take a free lock ahead of those that sleep, as in
	// PostgreSQL. It is much the faster. Nobody starves: once the oldest waiter has
	// been first in line for a millisecond, newcomers queue behind it.
	Barging Order = iota
	// Fair admits strictly in order of arrival, as in TokuDB, with consecutive
	// readers together. Only an upgrade goes ahead, though not a reader's past an updater.
	Fair
)

// String returns "barging" or "fair".
func (o Order) String() string {
	if o > Fair {
		return fmt.Sprintf("Order(%d)", uint8(o))
	}
	return [...]string{"barging", "fair"}[o]
}

// Config says what a program needs of a table. The zero Config is enough for locks by name.
type Config struct {
	// Groups are the groups that the program uses. Those that the file lacks are added,
	// also while others use it, and the file may have more. A group cannot change once it
	// exists. A table has up to 4,096 of them, with 1,048,576 locks in all.
	Groups []Group
	// Owners may be up to 65,536, and is kept in a new file only for [Table.Config] to return.
	//
	// Deprecated: It limits nothing, since a table grows as needed.
	Owners int
	// Mode is the permissions of a new file, whatever the umask. Even a read lock is a
	// write to the file, so 0660 or 0666 shares a table between Unix users. Zero means
	// 0666 less the umask. A file that exists keeps its own, and a side table follows its
	// foreign file.
	Mode fs.FileMode
	// Repair, if set, takes the place of [ErrInconsistent]: an acquire that finds its
	// lock marked first calls Repair under the write lock, with the lock's name. That of
	// a group's lock is like "accounts[7]". [DamageOf] has its index, and who died. Repair
	// should make the guarded data whole, and may do nothing if that is safe elsewhere.
	//
	// It may take other locks of the table, if it passes its context on. One that is marked too
	// is repaired first, and that call in turn gets the first lock at once. If another goroutine
	// or process may be repairing it, the acquire can fail. Return that error, and Repair is called
	// again. So two repairs never deadlock. It should take all its locks before it writes.
	//
	// If it returns nil the mark is cleared and the acquire goes on. Otherwise the
	// acquire fails with its error and ErrInconsistent, and the next one calls it again.
	// So does the next one if its process is killed. A try calls it too, with a context
	// that never ends. An upgrade or a nested read cannot, and gets ErrInconsistent. Those
	// who were waiting queue anew, so even a fair group may change their order.
	//
	// On a word that outsiders share, the acquire takes over the lock of a tracked writer that
	// is proven dead, as [Ref.Repair] does.
	Repair func(ctx context.Context, name string) error `json:"-"`
	// Logger is as for [Table.SetLogger], and also hears what opening the table finds.
	Logger *slog.Logger `json:"-"`
}

// Damage is what a call of [Config.Repair] is about.
type Damage struct {
	// Name is the lock's name, as the function gets it.
	Name string
	// Group and Index say which lock of a group it is. For one by name, Group is empty. In a
	// slice from [EmbedSlice], Group is the path of the lock's field and Index is the row.
	Group string
	Index int
	// PID is the process that died, in its own PID namespace. It is zero if that is not known,
	// as after a restart of the machine.
	PID int
}

// DamageOf takes the context of a call of [Config.Repair]. For any other it returns the zero Damage.
func DamageOf(ctx context.Context) Damage { return Damage(engine.DamageOf(ctx)) }

// A Group is a named array of locks that behave alike.
type Group struct {
	// Name has 1 to 64 bytes of UTF-8.
	Name string
	// Locks is how many locks the group has. Zero means one.
	Locks int
	// Order is who gets a contended lock.
	Order Order
	// Outsiders lets JVMs and plain [rwulock.Lock]s use the group's words. That rules out
	// fair order and weakens crash recovery. Every group that [Beside] makes has it.
	Outsiders bool
	// Offset and Stride place the words of a side table's group: lock i lies at
	// Offset+i*Stride of the foreign file. They are zero in other tables.
	Offset, Stride int64
}

// options checks c, and fills in its defaults.
func (c Config) options(beside bool) (o engine.Options, err error) {
	o = engine.Options{Create: true, Beside: beside, Owners: c.Owners, Mode: c.Mode, Repair: c.Repair, Logger: c.Logger}
	if err := mapped.CheckMode(c.Mode); err != nil {
		return o, fmt.Errorf("%w: %w", ErrConfig, err)
	}
	switch {
	case beside && c.Mode != 0:
		return o, fmt.Errorf("%w: a side table has the mode of its foreign file", ErrConfig)
	case c.Owners < 0 || c.Owners > engine.MaxOwners:
		return o, fmt.Errorf("%w: %d owners, where up to %d are possible", ErrConfig, c.Owners, engine.MaxOwners)
	}
	for _, g := range c.Groups {
		if g.Order > Fair {
			return o, fmt.Errorf("%w: group %q has an unknown order", ErrConfig, g.Name)
		}
		if g.Locks == 0 {
			g.Locks = 1
		}
		o.Groups = append(o.Groups, engine.Spec{
			Name: g.Name, Locks: g.Locks, Fair: g.Order == Fair, Outsiders: g.Outsiders, Offset: g.Offset, Stride: g.Stride,
		})
	}
	return o, engine.CheckSpecs(o.Groups, beside)
}
