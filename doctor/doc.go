// Package doctor is the operator's view of a Chronicle Map or a lock table: what
// the seglock command does, as library calls.
//
// [Open] accepts either kind of file. [File.Inspect] and [File.Watch] change
// nothing and need no write permission. [File.Recover] undoes what dead processes
// left, [File.Force] what cannot be proved to be theirs, and [File.Run] holds locks
// while a command runs.
//
// Names, verdicts and errors can contain text from the file or from other
// processes. Escape them before they reach a terminal.
//
// The manual is docs/command.md.
package doctor
