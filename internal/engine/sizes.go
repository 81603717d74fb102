//go:build !seglock_sim

package engine

// The sizes of the parts that grow. Each further extent of a kind is twice the last.
const (
	cellsPerBlock = 63 // which with its header makes a block 4 KiB
	usualCells    = 48 // of a home block; see usual
	firstBlocks   = 16
	placeBuckets  = 256
	firstPlaces   = 8 // in a bucket: one cache line
	firstBuckets  = 256
	namesInBucket = 7 // which with its version makes a bucket one cache line
)
