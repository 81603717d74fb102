// Package doctor is the operator's view of a Chronicle Map or a lock table: what
// the seglock command does, as library calls.
//
// [Open] accepts either kind of file. [File.Inspect] and [File.Watch] change
// nothing and need no write permission. [File.Repair] frees what dead processes
// left, and [File.Run] holds locks while a command runs. [OpenWord] is for a plain
// lock in a file of your own.
//
// A process is tracked if it records its holds in a lock table, which for a map is a second
// file, its side table. JVMs are untracked. Package locktable defines the other terms, such
// as mark, outsider and suspect.
//
// Names, verdicts and errors can contain text from the file or from other
// processes. Escape them before they reach a terminal.
//
// The manual is docs/recovery.md and docs/command.md.
package doctor
