package arena

import _ "unsafe" // for linkname

// Now returns CLOCK_MONOTONIC, the clock of the C and Java peers. Package time
// hides its origin, so its readings cannot be compared between processes.
//
//go:linkname Now runtime.nanotime
func Now() int64
