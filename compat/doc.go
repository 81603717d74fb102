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
// A map is divided into segments, each with one lock, whose 8 bytes are called its word. A
// segment keeps its entries in a tier, a block of fixed size, and gets extra tiers when that
// is full. A process is tracked if it uses [OpenTracked], which records its holds in a side
// table, a second file beside the map, so that others can tell what it held when it died.
//
// The manual is docs/chronicle.md.
package compat
