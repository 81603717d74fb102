// Package locktable is a file of named read/update/write locks for the processes
// of one host. Waiters sleep in a queue, and the locks survive the death of any
// process at any instruction.
//
// A [Table] has named groups of locks. Holds belong to an [Owner], which one
// goroutine uses at a time; it gets a [Lock] by group and index, or by key. Each
// lock is still a Chronicle word, with the modes and methods of package rwulock.
//
// # When a process dies
//
// The others undo its holds and waits by themselves, within 100 ms. If it held
// the write or update lock, the data may be half written: every acquire then
// fails with [ErrInconsistent] until [Lock.Repair] succeeds. A living process
// never loses a lock, however long it is stopped. Readers do not wait for an updater,
// so for some 10 ms after one has died they may still get in, as they did beside it.
//
// That needs every user of a word to go through the table. Where [Group.Outsiders]
// lets JVMs or bare locks in too, only a dead process's proven reads and waits are
// undone, and in a side table only if it has had a user all along. The rest is
// listed by [Table.Status] and left for [Table.Force].
package locktable
