// Package sim runs the real locking code under a deterministic scheduler, which tries
// every interleaving of its accesses to shared memory within a bound, or seeded random
// ones without. It exists only with the seglock_sim build tag, under which package atom
// reports each access.
package sim
