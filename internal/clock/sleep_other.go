//go:build !linux

package clock

import "time"

// Sleep pauses the goroutine for d without occupying a thread.
func Sleep(d time.Duration) { time.Sleep(d) }

// Doze is Sleep for a poll that goes on for long.
func Doze(d time.Duration) { time.Sleep(d) }
