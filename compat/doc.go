// Package compat works on a persisted Chronicle Map 3 file while JVMs use it.
//
// A [Map] has the same segment locks as Java's, and under them it looks entries
// up, ranges over them, puts and removes them, and takes snapshots. It verifies a map,
// and repairs one whose writer was killed. Creating a map stays Java's job.
//
// Keys and values are the bytes that Java stores. [AppendLong], [ParseString] and
// their kin convert Java's common types, [Map.Header] says which a file has, and [As]
// gives a view that does the converting.
//
// The manual is docs/chronicle.md.
package compat
