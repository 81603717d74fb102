// Package atom names the atomic cells that processes share. In a normal build
// they are sync/atomic's own types. With the seglock_sim tag, which only the
// interleaving tests set, every access first reports to a scheduler.
package atom
