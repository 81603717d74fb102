// Package offheap maps files into memory and hands out the locks that lie in them.
// These stay locked if their holder is killed; those of package locktable do not.
//
// # Closing
//
// A lock from [File.LockAt] is safe to use during and after [File.Close]: waits
// end, acquires fail with [ErrClosed], and nothing crashes. Close releases no
// lock. One that is held stays held, and its handle can still release it.
//
// The memory from [File.Bytes], and any raw or embedded [rwulock.Lock] in it,
// cannot know about Close. Using it afterwards may crash the process.
//
// # Files that change under their users
//
// If a mapped file is truncated, the next access to a lost page kills the process
// with SIGBUS, whether it holds the lock there or waits for it. If the file is
// deleted or replaced, its users go on with the old one while newcomers open
// another, and the two groups no longer exclude each other. [File.Check] detects
// both, but cannot prevent them: keep lock files where nothing tidies them away.
package offheap

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/rwulock"
)

// What can be wrong with a file. Packages locktable and compat return these too.
var (
	// ErrClosed means that the file was closed before or during the call.
	ErrClosed = mapped.ErrClosed
	// ErrReadOnly means that a lock was asked of a file opened read-only.
	ErrReadOnly = mapped.ErrReadOnly
	// ErrNetworkFS means that the file is on NFS, SMB or the like. Each host would
	// lock its own cached copy of the word.
	ErrNetworkFS = mapped.ErrNetworkFS
	// ErrShortFile means that the file ends before the bytes that are needed.
	ErrShortFile = mapped.ErrShortFile
	// ErrReplaced means that the path no longer names the file that was opened.
	ErrReplaced = mapped.ErrReplaced
)

const wordSize = 8

// A File is a mapping of a whole file, or of anonymous memory. It is safe for
// concurrent use, and stays mapped until it is closed.
type File struct {
	file *mapped.File
	mem  []byte
}

// Create opens the file at path, first making it or growing it to size bytes if
// need be. New bytes are zero, which is an unlocked lock, and have disk space
// behind them. Existing bytes are never written, so any number of processes may
// call Create at once, while others use the file.
//
// A new file has the mode 0666, less the umask.
func Create(path string, size int64) (*File, error) { return CreateMode(path, size, 0) }

// CreateMode is [Create], but a new file gets exactly these permissions, whatever the
// umask, unless they are zero. Even a read lock is a write to the file, so 0660 or
// 0666 shares it between Unix users. A file that exists keeps its own.
func CreateMode(path string, size int64, mode fs.FileMode) (*File, error) {
	if err := mapped.CheckMode(mode); err != nil {
		return nil, fmt.Errorf("create %s: %w: %w", path, err, fs.ErrInvalid)
	}
	if size < wordSize {
		return nil, fmt.Errorf("create %s with %d bytes, less than one lock: %w", path, size, rwulock.ErrOutOfRange)
	}
	return open(path, mapped.Options{Create: true, Mode: mode}, size)
}

// Open maps an existing file.
func Open(path string) (*File, error) { return open(path, mapped.Options{}, 0) }

// OpenReadOnly maps an existing file for inspection. Its locks can be looked at
// with [File.StateAt], but not taken.
func OpenReadOnly(path string) (*File, error) {
	return open(path, mapped.Options{ReadOnly: true}, 0)
}

func open(path string, o mapped.Options, least int64) (*File, error) {
	file, err := mapped.Open(path, o)
	if err != nil {
		return nil, err
	}
	mem, err := mapWhole(file, least)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return &File{file, mem}, nil
}

func mapWhole(file *mapped.File, least int64) ([]byte, error) {
	if err := file.Grow(least); err != nil {
		return nil, err
	}
	size, err := file.Size()
	if err != nil {
		return nil, err
	}
	return file.Map(0, max(size, wordSize))
}

// Anonymous maps size zero bytes outside the Go heap, for this process alone.
func Anonymous(size int64) (*File, error) {
	file, mem, err := mapped.Anonymous(size)
	if err != nil {
		return nil, err
	}
	return &File{file, mem}, nil
}

// Bytes returns the mapped memory, or nil after Close. It is as long as the file
// was when opened.
func (f *File) Bytes() []byte {
	if f.file.Closed() {
		return nil
	}
	return f.mem
}

// LockAt returns the lock at off, which must be a multiple of 8 within the file.
func (f *File) LockAt(off int64) (*rwulock.Handle, error) { return f.file.Handle(f.mem, off) }

// StateAt returns the state of the lock at off.
func (f *File) StateAt(off int64) (rwulock.State, error) { return f.file.State(f.mem, off) }

// Check returns [ErrReplaced] if the file was deleted or replaced since it was
// opened, and [ErrShortFile] if it was truncated. A file that was opened read-only in
// an overlay's lower layer is replaced as soon as anyone opens it for writing.
func (f *File) Check() error { return f.file.Check() }

// Close ends all waits on the file's locks, returns once they have deregistered,
// and closes the file. If the file has handed out locks, its memory is unmapped
// when the last of them has been garbage collected; until then Windows will not
// delete it. Closing again does nothing.
func (f *File) Close() error { return f.file.Close() }
