package engine

import "errors"

// Package locktable exports and documents these.
var (
	ErrInconsistent = errors.New("guarded data may be half written, and needs a repair")
	ErrHeld         = errors.New("this owner already holds the lock")
	ErrFull         = errors.New("lock table cannot grow any further")
	ErrNoGroup      = errors.New("no such group")
	ErrName         = errors.New("invalid lock name")
	ErrConfig       = errors.New("invalid table definition")
	ErrMismatch     = errors.New("table has a different definition")
	ErrNotTable     = errors.New("not a lock table")
	ErrVersion      = errors.New("lock table has a newer format")
	ErrOldUsers     = errors.New("lock table has format 1, and cannot be migrated while a process of an earlier release has it open")
	ErrDamaged      = errors.New("lock table is damaged")
)

// These never leave the package: each means that the acquire has to start again.
var (
	errRebound  = errors.New("the lock now has another name")
	errOrphaned = errors.New("a dead holder has the lock")
	errRepaired = errors.New("someone else has repaired the data")
)
