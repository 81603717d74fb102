package mapped

import (
	"errors"
	"runtime/debug"
)

// ErrFault means that the kernel had no page for an access to a mapping.
var ErrFault = errors.New("a mapped file was truncated while in use, or it is sparse and its disk has no space left")

// Guard calls fn, and returns ErrFault where the calling goroutine would have died of SIGBUS.
func Guard(fn func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		switch cause := recover(); cause.(type) {
		case nil:
		case interface{ Addr() uintptr }:
			err = ErrFault
		default:
			panic(cause)
		}
	}()
	return fn()
}
