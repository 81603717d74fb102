//go:build unix

package mapped

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Flush writes a part of a region to the disk, and waits for that.
func Flush(mem []byte) error {
	// The call wants the start of a page. A mapping has whole pages, so that is in it.
	first := unsafe.Pointer(unsafe.SliceData(mem))
	lead := int(uintptr(first) % uintptr(os.Getpagesize()))
	return os.NewSyscallError("msync", unix.Msync(unsafe.Slice((*byte)(unsafe.Add(first, -lead)), lead+len(mem)), unix.MS_SYNC))
}
