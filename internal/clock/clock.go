// Package clock tells monotonic time cheaply and sleeps precisely.
package clock

import "time"

var origin = time.Now()

// Now returns the time since the process started. It reads one clock, where
// time.Now reads two.
func Now() time.Duration { return time.Since(origin) }
