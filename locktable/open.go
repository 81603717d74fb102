package locktable

import (
	"context"
	"path/filepath"
	"slices"

	"github.com/seglock/seglock/internal/engine"
)

// Create opens the table at path, first creating it if there is none. Any number
// of processes may do so at once. A table of format 1 is migrated, here and by every
// other call that opens it for locking; see [ErrOldUsers].
//
// On Linux it fails with [offheap.ErrReplaced] rather than create a table in place of a
// deleted one that still has living users, whom the new one would not exclude.
func Create(ctx context.Context, path string, c Config) (*Table, error) {
	o, err := c.options(false)
	if err != nil {
		return nil, err
	}
	return open(ctx, path, o)
}

// Open opens an existing table, or side table, whatever its groups.
func Open(ctx context.Context, path string) (*Table, error) { return open(ctx, path, engine.Options{}) }

// OpenReadOnly opens a table for [Table.Status] and [Table.Stats]. It writes nothing,
// recovers nothing and takes no file lock. Acquires fail with [offheap.ErrReadOnly].
func OpenReadOnly(path string) (*Table, error) {
	return open(context.Background(), path, engine.Options{ReadOnly: true})
}

func open(ctx context.Context, path string, o engine.Options) (*Table, error) {
	t, err := engine.Open(ctx, path, o)
	return (*Table)(t), err
}

// SidePath returns the path of a file's side table: its real path, with all
// symbolic links resolved, plus ".seglock". Users that reach the file by different
// hard links, or a bind mount of the file alone, find different tables. Each is an
// outsider to the others: the locks still work, but deaths go unnoticed.
func SidePath(foreign string) (string, error) {
	path, err := filepath.EvalSymlinks(foreign)
	if err == nil && !filepath.IsAbs(path) {
		var here string
		if here, err = filepath.Abs("."); err == nil {
			here, err = filepath.EvalSymlinks(here)
		}
		path = filepath.Join(here, path)
	}
	if err != nil {
		return "", err
	}
	return path + engine.SideSuffix, nil
}

// Beside is [Create] for a side table, whose words lie in an existing foreign
// file, such as a Chronicle Map, at the places that the groups give. Nothing but
// those words is ever written there. The table holds the foreign file's shared
// lock while it is open, as a JVM does, which keeps Chronicle's recovery out.
//
// It is for words that JVMs share, so a dead writer's lock stays held until a repair takes it
// over. For data of your own use [Embed] or [EmbedSlice].
//
// A side table that is left over from an earlier file of that name is made anew. A new
// one is open to whoever may use the foreign file. If that cannot be arranged for the
// foreign file's owner, none is made, and the error is [io/fs.ErrPermission].
func Beside(ctx context.Context, foreign string, c Config) (*Table, error) {
	c.Groups = slices.Clone(c.Groups)
	for i := range c.Groups {
		c.Groups[i].Outsiders = true
	}
	o, err := c.options(true)
	if err != nil {
		return nil, err
	}
	path, err := SidePath(foreign)
	if err != nil {
		return nil, err
	}
	return open(ctx, path, o)
}
