package word

import "fmt"

// An Op is one transition: the caller gives up Drop and gains Grant, unless
// what the others hold has a bit of BlockedBy.
type Op struct {
	Name                   string
	Drop, Grant, BlockedBy uint64
	// Registered is the same transition for a caller that has registered a wait,
	// which it gives up too. Only the ops that can wait have one.
	Registered *Op
}

func (op Op) registering() Op {
	op.Registered = &Op{Name: op.Name, Drop: op.Drop | Waiter, Grant: op.Grant, BlockedBy: op.BlockedBy}
	return op
}

// The transitions of Chronicle's locking strategy.
var (
	ReadLock      = Op{Name: "read lock", Grant: Reader, BlockedBy: Write | Waiters}.registering()
	UpdateLock    = Op{Name: "update lock", Grant: Update, BlockedBy: Update | Write | Waiters}.registering()
	WriteLock     = Op{Name: "write lock", Grant: Write, BlockedBy: Holds}.registering()
	Upgrade       = Op{Name: "upgrade to write lock", Drop: Update, Grant: Write, BlockedBy: Holds}.registering()
	ReadToWrite   = Op{Name: "upgrade from read to write lock", Drop: Reader, Grant: Write, BlockedBy: Holds}.registering()
	ReadToUpdate  = Op{Name: "upgrade from read to update lock", Drop: Reader, Grant: Update, BlockedBy: Update}
	ReadUnlock    = Op{Name: "read unlock", Drop: Reader}
	UpdateUnlock  = Op{Name: "update unlock", Drop: Update}
	WriteUnlock   = Op{Name: "write unlock", Drop: Write}
	WriteToUpdate = Op{Name: "downgrade from write to update lock", Drop: Write, Grant: Update}
	WriteToRead   = Op{Name: "downgrade from write to read lock", Drop: Write, Grant: Reader}
	UpdateToRead  = Op{Name: "downgrade from update to read lock", Drop: Update, Grant: Reader}
	Register      = Op{Name: "register wait", Grant: Waiter}
	Deregister    = Op{Name: "deregister wait", Drop: Waiter}
)

// Unlock returns the transition that releases a hold: Reader, Update or Write.
func Unlock(hold uint64) *Op {
	switch hold {
	case Reader:
		return &ReadUnlock
	case Update:
		return &UpdateUnlock
	default:
		return &WriteUnlock
	}
}

// Reverse returns the transition that takes op back, which nothing blocks.
func (op *Op) Reverse() *Op { return &Op{Name: op.Name, Drop: op.Grant, Grant: op.Drop} }

// Next returns the state that op turns s into, or false if s makes the caller
// wait. The checks come in Java's order, so that both report the same fault.
func (op *Op) Next(s uint64) (uint64, bool, error) {
	hold := op.Drop & Holds
	others := s - hold
	if s >= Waiter {
		others -= op.Drop & Waiter
	}
	var err error
	switch {
	case !Valid(s) && (op != &WriteUnlock || s&Holds != Write): // see DropWrite
		err = ErrInvalidState
	case hold == Reader && s&Readers == 0, hold > Reader && s&hold == 0:
		err = ErrNotHeld
	case others&op.BlockedBy != 0:
		return s, false, nil
	case op.Drop >= Waiter && s < Waiter:
		err = ErrWaitUnderflow
	case op.Grant == Reader && s&Readers == Readers:
		err = ErrReaderOverflow
	case op.Grant == Waiter && s/Waiter == maxWaiters:
		err = ErrWaitOverflow
	default:
		return s - op.Drop + op.Grant, true, nil
	}
	return s, false, fmt.Errorf("%s: %w: %s", op.Name, err, Describe(s))
}

// Blocked reports whether s makes op wait. A fault is not a reason to wait.
func (op *Op) Blocked(s uint64) bool {
	_, ok, err := op.Next(s)
	return !ok && err == nil
}

// Acquires are the ops that take a hold, by the modes of package rwulock.
var Acquires = [4]*Op{nil, &ReadLock, &UpdateLock, &WriteLock}
