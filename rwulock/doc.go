// Package rwulock is Chronicle Map's 8-byte read/update/write lock, bit for bit.
// Go and JVM processes that map the same memory can hold the same lock. Those eight
// bytes are called its word.
//
// # Modes
//
//	held \ wanted   read   update   write
//	read            yes    yes      no
//	update          yes    no       no
//	write           no     no       no
//
// The update lock is for code that reads first and may then write: readers go on
// beside it, and since there is only one, upgrading it cannot deadlock. A writer
// or upgrader that waits is registered in the word, which turns new readers and
// updaters away. A waiting reader or updater never is.
//
// # Results
//
// Busy is false, and broken is an error that [errors.Is] can tell apart. Other
// processes can leave the word in any state, so a wrong one is never a panic. A
// call that fails leaves the word as it found it.
//
// A waiting call ends with a [*timeout.Error] when its context does or, if that
// has no deadline, after 60 seconds. A free lock is taken without a look at the
// context. A lock is never taken from its holder.
//
// # What eight bytes cannot do
//
// The word names no holder. If a process dies while it holds the lock, or while
// it is registered, the lock stays that way until someone resets it. There is no
// queue either, so turns are a matter of best effort. Package locktable has the
// same lock with a queue and crash recovery.
package rwulock
