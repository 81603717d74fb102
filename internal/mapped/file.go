// Package mapped opens files for mapping, maps them, and locks them. Package
// offheap is its public face.
package mapped

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/edsrzf/mmap-go"

	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
	"github.com/seglock/seglock/rwulock"
)

// Package offheap exports and documents these.
var (
	ErrClosed    = wait.ErrClosed
	ErrReadOnly  = errors.New("file is open read-only")
	ErrNetworkFS = errors.New("file is on a network file system, where mapped locks do not exclude other hosts")
	ErrShortFile = errors.New("file is too short")
	ErrReplaced  = errors.New("file was deleted or replaced")
)

// ErrCopiedUp is the ErrReplaced of a read-only file in an overlay's lower layer, once
// someone has opened it for writing. Opening it again gives the live file.
var ErrCopiedUp = fmt.Errorf("%w: the overlay file system has copied it up for a writer", ErrReplaced)

var errDeleted = fmt.Errorf("%w: nothing has its name", ErrReplaced)

// granule is a multiple of every system's page size and mapping granularity.
const granule = 64 << 10

// Options says how to open a file.
type Options struct {
	ReadOnly bool
	Create   bool // make an empty file if there is none
	// Mode is the permissions of a new file, whatever the umask. Zero means 0666 less
	// the umask. See CheckMode.
	Mode fs.FileMode
	// Like, in place of Mode, opens a new file to those who may use this one. If its
	// owner would be shut out, the error is fs.ErrPermission and no file is made.
	Like *File
	// Unclaimed makes no file under a name that has a Claim.
	Unclaimed bool
}

// A File is an open file, or anonymous memory, and the regions mapped from it.
type File struct {
	gate     wait.Gate
	os       *os.File // nil for anonymous memory
	path     string   // absolute, so that Check survives a change of directory
	readOnly bool
	layer    string        // of a read-only file, as layerOf had it before the open
	info     fs.FileInfo   // as it was at the open
	twins    *atomic.Int32 // how many open Files have this descriptor
	leasing  sync.Mutex

	mu      sync.Mutex
	regions *regions
	end     int64 // of the furthest region
	pinned  bool
}

type region struct {
	mmap.MMap
	file *os.File // a handle that has to stay open until the region is unmapped, or nil
}

type regions []region

func (r *regions) unmap() (err error) {
	for _, m := range *r {
		err = errors.Join(err, m.Unmap())
		if m.file != nil {
			err = errors.Join(err, m.file.Close())
		}
	}
	*r = nil
	return err
}

func newFile() *File {
	f := &File{regions: new(regions), twins: new(atomic.Int32)}
	f.twins.Store(1)
	f.gate.Init()
	return f
}

// A program may keep only a region's bytes and drop the File, so an open File is
// never collected. That also keeps its file locks from being dropped.
var open sync.Map

// Open opens a regular file on a local file system. It maps nothing.
func Open(path string, o Options) (*File, error) {
	f := newFile()
	var err error
	if f.path, err = absolute(path); err != nil {
		return nil, err
	}
	flag := os.O_RDWR
	if f.readOnly = o.ReadOnly; o.ReadOnly {
		flag, f.layer = os.O_RDONLY, layerOf(path)
	}
	if f.os, err = openOrCreate(path, flag, o); err != nil {
		return nil, err
	}
	switch f.info, err = f.os.Stat(); {
	case err != nil:
	case !f.info.Mode().IsRegular():
		err = f.fail("open", errors.New("not a regular file"))
	default:
		err = refuseRemote(path)
	}
	if err != nil {
		return nil, errors.Join(err, f.os.Close())
	}
	open.Store(f, nil)
	return f, nil
}

// Twin returns a second File on the descriptor of f, which must be open. It has its own
// regions and Close, but the file locks are common to both and last until both are closed.
// Unlike a second open, it does not stand in the way of f's Lease.
func (f *File) Twin() *File {
	twin := newFile()
	twin.os, twin.path, twin.readOnly, twin.layer, twin.info, twin.twins = f.os, f.path, f.readOnly, f.layer, f.info, f.twins
	f.twins.Add(1)
	open.Store(twin, nil)
	return twin
}

// Reopen opens f's file once more, for file locks that are to begin and end apart from
// f's. On Linux the file need not have its name any more.
func (f *File) Reopen(readOnly bool) (*File, error) {
	// The caller may have changed its directory, or be unable to search the ones above it.
	paths := []string{f.os.Name(), f.path}
	if runtime.GOOS == "linux" {
		paths = append(paths, fmt.Sprint("/proc/self/fd/", f.os.Fd()))
	}
	var first error
	for _, path := range paths {
		again, err := f.reopenAt(path, readOnly)
		if err == nil {
			again.path = f.path
			return again, nil
		}
		first = cmp.Or(first, err)
	}
	return nil, first
}

func (f *File) reopenAt(path string, readOnly bool) (*File, error) {
	again, err := Open(path, Options{ReadOnly: readOnly})
	if errors.Is(err, fs.ErrNotExist) {
		return nil, f.fail("open", errDeleted)
	} else if err != nil {
		return nil, err
	}
	if !os.SameFile(f.info, again.info) {
		return nil, errors.Join(f.fail("open", ErrReplaced), again.Close())
	}
	return again, nil
}

// remoteType names the file system of a path if it is a network one. Tests
// replace it.
var remoteType = remoteFileSystem

func refuseRemote(path string) error {
	if kind := remoteType(path); kind != "" {
		return &fs.PathError{Op: "open", Path: path, Err: fmt.Errorf("%w (%s)", ErrNetworkFS, kind)}
	}
	return nil
}

// Anonymous maps size bytes that belong to no file.
func Anonymous(size int64) (*File, []byte, error) {
	if size <= 0 || size > math.MaxInt {
		return nil, nil, fmt.Errorf("anonymous mapping of %d bytes: %w", size, word.ErrOutOfRange)
	}
	m, err := mmap.MapRegion(nil, int(size), mmap.RDWR, mmap.ANON, 0)
	if err != nil {
		return nil, nil, fmt.Errorf("anonymous mapping of %d bytes: %w", size, err)
	}
	f := newFile()
	*f.regions = regions{{MMap: m}}
	open.Store(f, nil)
	return f, m, nil
}

func (f *File) fail(op string, err error) error {
	name := "anonymous memory"
	if f.os != nil {
		name = f.os.Name()
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}

// OS returns the open file.
func (f *File) OS() *os.File { return f.os }

// Size returns the file's size now.
func (f *File) Size() (int64, error) {
	info, err := f.os.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

// Map maps n bytes from any offset. Earlier regions stay where they are.
func (f *File) Map(off, n int64) ([]byte, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.Closed() {
		return nil, f.fail("map", ErrClosed)
	}
	size, err := f.Size()
	if err != nil {
		return nil, err
	}
	lead := off % granule
	switch {
	case off < 0 || n <= 0:
		return nil, f.fail("map", fmt.Errorf("%d bytes at offset %d: %w", n, off, word.ErrOutOfRange))
	case n > size-off:
		return nil, f.fail("map", fmt.Errorf("%w: it has %d bytes, and %d are needed at offset %d", ErrShortFile, size, n, off))
	case n > math.MaxInt-lead:
		return nil, f.fail("map", fmt.Errorf("%d bytes are %w of a 32-bit address space", n, word.ErrOutOfRange))
	}
	prot := mmap.RDWR
	if f.readOnly {
		prot = mmap.RDONLY
	}
	m, err := mapRegion(f.os, int(lead+n), prot, off-lead)
	if err != nil {
		return nil, f.fail("map", err)
	}
	*f.regions = append(*f.regions, m)
	f.end = max(f.end, off+n)
	return m.MMap[lead : lead+n : lead+n], nil
}

// Pin keeps the regions mapped after Close, until f is unreachable. That makes it
// safe to use them while another goroutine closes f, at no cost to each use. It
// returns false if f is closed already.
func (f *File) Pin() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.Closed() {
		return false
	}
	if !f.pinned {
		f.pinned = true
		runtime.AddCleanup(f, collected, f.regions)
	}
	return true
}

// Handle pins f and returns the lock at off in one of its regions.
func (f *File) Handle(region []byte, off int64) (*rwulock.Handle, error) {
	if f.readOnly {
		return nil, f.fail("lock", ErrReadOnly)
	}
	w, err := f.Word(region, off)
	if err != nil {
		return nil, err
	}
	return (*rwulock.Handle)(wait.Handle{Word: w, Gate: &f.gate}.Seal()), nil
}

// Word pins f and returns the word at off in one of its regions.
func (f *File) Word(region []byte, off int64) (*word.Word, error) {
	if !f.Pin() {
		return nil, f.fail("lock", ErrClosed)
	}
	w, err := word.At(region, off)
	if err != nil {
		return nil, f.fail("lock", err)
	}
	return w, nil
}

// State returns the word at off in one of f's regions, without pinning f.
func (f *File) State(region []byte, off int64) (rwulock.State, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.Closed() {
		return 0, f.fail("read lock state", ErrClosed)
	}
	w, err := word.At(region, off)
	if err != nil {
		return 0, f.fail("read lock state", err)
	}
	return rwulock.State(w.Load()), nil
}

// Check reports whether the path still names this file, and the file still
// covers its regions.
func (f *File) Check() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.Closed() {
		return f.fail("check", ErrClosed)
	}
	if f.os == nil {
		return nil
	}
	mine, err := f.os.Stat()
	if err != nil {
		return err
	}
	switch named, err := statPath(f.path); {
	case errors.Is(err, fs.ErrNotExist):
		return f.fail("check", errDeleted)
	case err != nil:
		return err
	case !os.SameFile(mine, named):
		return f.fail("check", ErrReplaced)
	case f.layer != "" && f.layer != layerOf(f.path):
		return f.fail("check", ErrCopiedUp)
	case mine.Size() < f.end:
		return f.fail("check", fmt.Errorf("%w: it was cut to %d bytes while %d are mapped", ErrShortFile, mine.Size(), f.end))
	}
	return nil
}

// Superseded returns Check's error if another file has taken f's name, and otherwise
// nil, also if f is merely deleted. It costs two system calls, and suits a ticker.
func (f *File) Superseded() error {
	if err := f.Check(); errors.Is(err, ErrReplaced) && !errors.Is(err, errDeleted) {
		return err
	}
	return nil
}

// Closed reports whether Close has been called.
func (f *File) Closed() bool { return f.gate.Closed() }

// Discard is Close for a caller who knows that nothing uses f's regions any more. It unmaps
// them at once, so that they stand in the way of no lease.
func (f *File) Discard() error {
	f.mu.Lock()
	f.pinned = false
	f.mu.Unlock()
	return f.Close()
}

// Path returns the absolute path by which f was opened.
func (f *File) Path() string { return f.path }

// Close ends the waits on f's handles, drops its file locks and closes it. Closing
// again does nothing.
func (f *File) Close() error {
	if !f.gate.Close() {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	open.Delete(f)
	var err error
	if f.pinned {
		f.linger()
	} else {
		err = f.regions.unmap()
	}
	if f.os != nil && f.twins.Add(-1) == 0 {
		// A mapping or a child keeps the file open in the kernel, locks included.
		err = errors.Join(err, f.Unshare(), f.os.Close())
	}
	return err
}
