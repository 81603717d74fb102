//go:build seglock_sim

package engine

// Under the scheduler everything is so small that a few steps fill it.
const (
	cellsPerBlock = 2
	usualCells    = 0
	firstBlocks   = 2
	placeBuckets  = 1
	firstPlaces   = 2
	firstBuckets  = 1
	namesInBucket = 1
)
