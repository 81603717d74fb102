package locktable

import "github.com/seglock/seglock/internal/engine"

// What can go wrong with a table. Its calls also return the errors of packages
// rwulock, timeout and offheap.
var (
	// ErrInconsistent means that a process died while it held the write or update
	// lock, or that the table was in use when it was copied or the machine went
	// down. (Of locks by name, that marks only those which the file shows as being
	// written.) The call has acquired nothing. See [Config.Repair] and [Table.Repair].
	ErrInconsistent = engine.ErrInconsistent
	// ErrHeld means that an [Owner]'s own hold stands in the way.
	ErrHeld = engine.ErrHeld
	// ErrFull means that the table has grown to one of its limits, which the error names.
	ErrFull = engine.ErrFull
	// ErrNoGroup means that the table has no group of that name.
	ErrNoGroup = engine.ErrNoGroup
	// ErrName means that a lock's name is missing, empty, or longer than [MaxName].
	ErrName = engine.ErrName
	// ErrConfig means that a Config is incomplete or beyond a limit, or that a type
	// cannot be laid over a file.
	ErrConfig = engine.ErrConfig
	// ErrMismatch means that the file defines one of the groups differently.
	ErrMismatch = engine.ErrMismatch
	// ErrNotTable means that the file is something else.
	ErrNotTable = engine.ErrNotTable
	// ErrVersion means that a later release wrote the file.
	ErrVersion = engine.ErrVersion
	// ErrOldUsers means that the file has format 1, and that a process of an earlier
	// release still has it open. It is migrated once they have all closed it.
	ErrOldUsers = engine.ErrOldUsers
	// ErrDamaged means that the file is cut short, half created or overwritten.
	ErrDamaged = engine.ErrDamaged
)
