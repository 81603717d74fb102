//go:build !linux

package clock

import "time"

// Sleep pauses the goroutine for d without occupying a thread.
func Sleep(d time.Duration) { time.Sleep(d) }
