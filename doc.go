// Package seglock has no code of its own. It is the root of a module of
// read/update/write locks in memory-mapped files, which the processes of one host share
// with each other and with JVMs that run Chronicle Map.
//
// # Which package to pick
//
// Start with [github.com/seglock/seglock/locktable]. It has locks by name, and
// locks within a struct of your own in a mapped file. Its locks survive a killed process,
// and tell the next holder if the data may be half written.
//
// To read, change, copy or repair a Chronicle Map while JVMs use it, pick
// [github.com/seglock/seglock/compat].
//
// For a lock of eight bytes and nothing else, pick
// [github.com/seglock/seglock/rwulock], and map its file with
// [github.com/seglock/seglock/offheap]. Such a plain lock is the fastest, but stays
// locked if its holder is killed. Package rwulock also defines the modes for all the others.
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
