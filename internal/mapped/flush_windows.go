package mapped

import (
	"os"
	"unsafe"

	"golang.org/x/sys/windows"
)

// Flush writes a part of a region to the disk.
func Flush(mem []byte) error {
	return os.NewSyscallError("FlushViewOfFile", windows.FlushViewOfFile(uintptr(unsafe.Pointer(unsafe.SliceData(mem))), uintptr(len(mem))))
}
