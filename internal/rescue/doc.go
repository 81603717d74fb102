// Package rescue answers "is this lock stuck, whose is it, and may it be freed?", for a
// Chronicle Map, a lock table, a struct and a plain word alike. It does so in three steps:
//
//	observe.go  samples the words, and the shares of the living and the dead
//	judge.go    is a pure function from that, and the proofs, to a verdict
//	act.go      takes over, mends and releases
//
// An inspection is the first two, and repair.go repeats all three until nothing is left to
// do. The kind of file supplies only its words (site.go) and how to mend (mend.go).
// Packages compat and doctor are its public faces.
package rescue
