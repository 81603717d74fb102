//go:build race

// Package race tells the race detector about the order that a lock imposes.
// The detector ignores mapped addresses, so each word has a stand-in that it
// does watch.
package race

import (
	"runtime"
	"unsafe"
)

// Enabled reports whether the detector is built in.
const Enabled = true

// A stand-in is chosen by the word's place in its page, which is the same in
// every mapping of a file. Words that share one can hide a race from the
// detector, but cannot cause a false report. A lock that moves between words
// gives a made-up address, which stays the same.
var standIns [4096 / 8]struct{ shared, exclusive uint64 }

// Release is called before a hold on the word at addr is given up.
func Release(addr uintptr, shared bool) {
	s := &standIns[addr%4096/8]
	if shared {
		runtime.RaceReleaseMerge(unsafe.Pointer(&s.shared))
	} else {
		runtime.RaceReleaseMerge(unsafe.Pointer(&s.exclusive))
	}
}

// Acquire is called after a hold is granted. Only a writer is ordered after
// readers, so that a write under a read lock is still reported.
func Acquire(addr uintptr, writer bool) {
	s := &standIns[addr%4096/8]
	runtime.RaceAcquire(unsafe.Pointer(&s.exclusive))
	if writer {
		runtime.RaceAcquire(unsafe.Pointer(&s.shared))
	}
}
