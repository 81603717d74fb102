// Package seglock has no code of its own. It is the root of a module of
// read/update/write locks in memory-mapped files, which the processes of one host share
// with each other and with JVMs that run Chronicle Map.
//
// # Which lock to pick
//
//	You want                                Use                           After a kill
//	locks by name                           locktable.Create, Table.Lock  freed and marked
//	locks in your own struct or slice       locktable.Embed, EmbedSlice   freed and marked
//	a fixed array of locks, or fair ones    locktable.Group, Table.At     freed and marked
//	a Chronicle Map's entries and segments  compat.OpenTracked            healed, with the agent
//	eight bytes and nothing else            rwulock.Lock, offheap         stuck until a repair
//
// Only for sharing words with a JVM there are locktable.Beside and Group.Outsiders. For code
// that is written against rwulock.Locker there is locktable.Owner. compat.Open keeps no records,
// and is for a map that can have no side table.
//
// Start with [github.com/seglock/seglock/locktable]. A mark tells the next holder that
// the data may be half written. Package [github.com/seglock/seglock/compat] reads, changes,
// copies and repairs a Chronicle Map while JVMs use it. Package
// [github.com/seglock/seglock/rwulock] has the plain lock and the modes of all the others,
// and [github.com/seglock/seglock/offheap] maps its file.
//
// To see why a map or table is stuck and to free it, or to hold a lock from a shell, use
// the seglock command. Package [github.com/seglock/seglock/doctor] does the same from Go.
//
// Packages [github.com/seglock/seglock/timeout] and
// [github.com/seglock/seglock/yield] adjust how long a caller waits, and what it
// does meanwhile. Most programs need neither.
//
// The manual begins in README.md, and docs/tutorial.md is a first program.
package seglock
