// Package compat works on a persisted Chronicle Map 3 file while JVMs use it.
//
// A [Map] has the same segment locks as Java's, and under them it looks entries
// up, ranges over them, changes values in place and takes snapshots. Creating a
// map, inserting and removing stay Java's job.
//
// Keys and values are the bytes that Java stores. [AppendLong], [ParseString] and
// their kin convert Java's common types, and [Map.Header] says which a file has.
//
// The manual is docs/chronicle.md.
package compat
