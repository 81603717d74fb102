package locktable

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/seglock/seglock/internal/mapped"
)

// What can go wrong with a table. Its calls also return the errors of packages
// rwulock, timeout and offheap.
var (
	// ErrInconsistent means that a process died while it held the write or update
	// lock, or that the table was in use when it was copied or the machine went
	// down. The call has acquired nothing. See [Lock.Repair].
	ErrInconsistent = errors.New("guarded data may be half written, and needs a repair")
	// ErrHeld means that the owner's own hold stands in the way.
	ErrHeld = errors.New("this owner already holds the lock")
	// ErrFull means that the table has as many open owners as it has room for.
	ErrFull = errors.New("no free owner slot")
	// ErrNoGroup means that the table has no group of that name.
	ErrNoGroup = errors.New("no such group")
	// ErrConfig means that a Config is incomplete or beyond a limit.
	ErrConfig = errors.New("invalid table definition")
	// ErrMismatch means that the file was created with another Config.
	ErrMismatch = errors.New("table has a different definition")
	// ErrNotTable means that the file is something else.
	ErrNotTable = errors.New("not a lock table")
	// ErrVersion means that a later release wrote the file.
	ErrVersion = errors.New("lock table has a newer format")
	// ErrDamaged means that the file is cut short, half created or overwritten.
	ErrDamaged = errors.New("lock table is damaged")
)

const (
	maxGroups  = 4096
	maxLocks   = 1 << 20
	maxOwners  = 1 << 16
	maxNameLen = 64
	// There is an 8-byte note for each pair of owner and lock.
	maxNotes     = 1 << 29
	defaultNotes = 1 << 23
)

// Order says who gets a lock that several want.
type Order uint8

const (
	// Barging lets a newcomer take a free lock ahead of those that sleep, as in
	// PostgreSQL. It is much the faster. Nobody starves: once the oldest waiter has
	// been first in line for a millisecond, newcomers queue behind it.
	Barging Order = iota
	// Fair admits strictly in order of arrival, as in TokuDB, with consecutive
	// readers together. Only an upgrade goes ahead.
	Fair
)

// String returns "barging" or "fair".
func (o Order) String() string {
	if o > Fair {
		return fmt.Sprintf("Order(%d)", uint8(o))
	}
	return [...]string{"barging", "fair"}[o]
}

// Config defines a table. It cannot change once the file exists.
type Config struct {
	// Groups has 1 to 4,096 groups, with up to 1,048,576 locks in all.
	Groups []Group
	// Owners is how many owners can be open at once, in all processes together, up
	// to 65,536. Each can hold every lock and wait for one, so this is the only
	// limit on processes, holds and waiters. The file takes 8 bytes for each pair of
	// owner and lock, and at most 4 GiB for them all.
	//
	// Zero accepts an existing file's number. A new file then gets as many as fit
	// in 64 MiB, but no fewer than 64 and no more than 4,096.
	Owners int
	// Mode is the permissions of a new file, whatever the umask. Even a read lock is a
	// write to the file, so 0660 or 0666 shares a table between Unix users. Zero means
	// 0666 less the umask. It is no part of the definition: a file that exists keeps its
	// own. A side table takes none, since it follows its foreign file.
	Mode fs.FileMode
}

// A Group is a named set of locks that behave alike.
type Group struct {
	// Name has 1 to 64 bytes of UTF-8.
	Name string
	// Locks is how many locks the group has. Zero means one.
	Locks int
	// Order is who gets a contended lock.
	Order Order
	// Outsiders lets JVMs and bare locks use the group's words. That rules out fair
	// order and weakens crash recovery. Every group of a side table has it.
	Outsiders bool
	// Offset and Stride place the words of a side table's group: lock i lies at
	// Offset+i*Stride of the foreign file. They are zero in other tables.
	Offset, Stride int64
}

// complete returns c with its defaults filled in, except for Owners.
func (c Config) complete(beside bool) (Config, error) {
	c.Groups = slices.Clone(c.Groups)
	if len(c.Groups) == 0 || len(c.Groups) > maxGroups {
		return c, fmt.Errorf("%w: %d groups, where 1 to %d are possible", ErrConfig, len(c.Groups), maxGroups)
	}
	if err := mapped.CheckMode(c.Mode); err != nil {
		return c, fmt.Errorf("%w: %w", ErrConfig, err)
	}
	if beside && c.Mode != 0 {
		return c, fmt.Errorf("%w: a side table has the mode of its foreign file", ErrConfig)
	}
	names, total := map[string]bool{}, 0
	for i := range c.Groups {
		g := &c.Groups[i]
		if g.Locks == 0 {
			g.Locks = 1
		}
		g.Outsiders = g.Outsiders || beside
		fault := g.fault(beside, maxLocks-total)
		if names[g.Name] {
			fault = "is defined twice"
		}
		if fault != "" {
			return c, fmt.Errorf("%w: group %q %s", ErrConfig, g.Name, fault)
		}
		names[g.Name], total = true, total+g.Locks
	}
	if most := min(maxOwners, maxNotes/total); c.Owners < 0 || c.Owners > most {
		return c, fmt.Errorf("%w: %d owners, where up to %d are possible with %d locks", ErrConfig, c.Owners, most, total)
	}
	return c, nil
}

func (g *Group) fault(beside bool, room int) string {
	switch {
	case g.Name == "" || len(g.Name) > maxNameLen || !utf8.ValidString(g.Name) || strings.ContainsRune(g.Name, 0):
		return fmt.Sprintf("needs a name of 1 to %d bytes of UTF-8 without NUL", maxNameLen)
	case g.Locks < 0 || g.Locks > room:
		return fmt.Sprintf("has %d locks, where a table has 1 to %d in all", g.Locks, maxLocks)
	case g.Order > Fair:
		return "has an unknown order"
	case g.Order == Fair && g.Outsiders:
		return "cannot be fair and open to outsiders, who do not queue"
	case !beside && (g.Offset != 0 || g.Stride != 0):
		return "has an offset or stride, which only a side table can have"
	case g.Offset < 0 || g.Offset > 1<<60 || g.Offset%8 != 0:
		return "needs an offset that is a multiple of 8"
	case beside && (g.Stride < 0 || g.Stride > 1<<40 || g.Stride%8 != 0 || g.Stride == 0 && g.Locks > 1):
		return "needs a stride that is a positive multiple of 8"
	}
	return ""
}

func (c Config) locks() (n int) {
	for _, g := range c.Groups {
		n += g.Locks
	}
	return n
}

func (c Config) withOwners() Config {
	if c.Owners == 0 {
		c.Owners = min(max(defaultNotes/c.locks(), 64), 4096)
	}
	return c
}

// accepts names the first difference between c and what a file has.
func (c Config) accepts(has Config) error {
	if c.Owners != 0 && c.Owners != has.Owners {
		return fmt.Errorf("%w: it has %d owners, not %d", ErrMismatch, has.Owners, c.Owners)
	}
	for i := range min(len(c.Groups), len(has.Groups)) {
		if c.Groups[i] != has.Groups[i] {
			return fmt.Errorf("%w: it has group %#v, not %#v", ErrMismatch, has.Groups[i], c.Groups[i])
		}
	}
	if len(c.Groups) != len(has.Groups) {
		return fmt.Errorf("%w: it has %d groups, not %d", ErrMismatch, len(has.Groups), len(c.Groups))
	}
	return nil
}
