// Package locktable is a file of read/update/write locks for the processes of one host.
// Waiters sleep in a queue, and the locks survive the death of any process at any
// instruction.
//
//	t, err := locktable.Create(ctx, "app.locks", locktable.Config{})
//	h, err := t.Lock(ctx, rwulock.Write, "alice", "bob")
//	err = h.Unlock()
//
// Any goroutine may call these. There are three ways to say which lock is meant:
//
//   - By name, with [Table.Lock]. Names need no definition.
//   - By its field in a struct of your own that lies in a mapped file, with [Embed] or, for a
//     size that is chosen at run time, [EmbedSlice].
//   - By index in a [Group], with [Table.At]. A group can be fair, or shared with JVMs.
//
// Each lock is Chronicle Map's 8-byte word, with the modes of package rwulock. An [Owner]
// gives a group's locks that package's methods too. The words of a side table, from [Embed]
// or [Beside], lie in another file, called its foreign file.
//
// # When a process dies
//
// The others undo its holds and waits by themselves, normally within 100 ms. If it
// held the write or update lock, the data may be half written, so the lock is marked:
// every acquire fails with [ErrInconsistent] until a repair succeeds. [Config.Repair]
// makes that automatic. A living process never loses a lock, however long it is stopped.
// Readers do not wait for an updater, so for some 10 ms after one has died they may
// still get in, as they did beside it.
//
// That needs every user of a word to be tracked: to go through the table, which keeps a
// record of each hold. [Group.Outsiders] admits outsiders too, which are JVMs and plain
// [rwulock.Lock]s. Then only the read locks and waits that a dead process's records prove
// are undone, and in a side table only if some process has had it open ever since the
// death. Whatever else it may have left is a suspect, which [Table.Status] lists. [Table.Force]
// takes it off, and [Ref.Repair] takes over the lock of a writer that is proven dead.
package locktable
