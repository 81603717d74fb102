// Package engine keeps records, queues and crash recovery for a lock word wherever it
// lies: in a table's own file, in a user's struct, or in a Chronicle Map. Package
// locktable is its public face, and docs/table-format.md describes its file.
//
// Each protocol is explained once, at the top of its file:
//
//	record.go   what a holder writes down, so that others can undo it
//	queue.go    the order of waiters, and its invariants
//	census.go   recovery where every user of a word keeps records
//	suspect.go  recovery where outsiders, such as JVMs, keep none
//	names.go    how a name is bound to a lock
//	look.go     who looks for the dead, and when
//	follow.go   how one looker keeps the others asleep
//	repair.go   how repairs that take other locks get past each other
//	extent.go   how the file grows
//
// Nothing here takes a lock that a dead or stopped process could leave held, except
// the kernel's file locks around opening and recovering. All code reaches time and the
// kernel through [system], and shared memory through package atom, so that the tests
// can run it under a deterministic scheduler.
package engine
