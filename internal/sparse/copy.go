// Package sparse copies a file piece by piece into one that has holes for its
// zeros, and that has no name until it is complete.
package sparse

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
)

const (
	step  = 1 << 20
	block = 4096 // the unit of a hole on common file systems
)

// A Copy is a file in the making. It ends with Discard, also after Publish.
type Copy struct {
	from, to *os.File
	path     string
	temp     string // the file's name so far, if it has to have one
	buffer   []byte
	written  int64
	holes    bool // of the original need not be read
}

// NewCopy begins an empty copy, with the permissions of the original, that is to
// appear at path. It fails if that exists.
func NewCopy(from *os.File, path string) (*Copy, error) {
	if _, err := os.Lstat(path); err == nil {
		return nil, fs.ErrExist
	} else if !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	info, err := from.Stat()
	if err != nil {
		return nil, err
	}
	c := &Copy{from: from, path: path, buffer: make([]byte, step), holes: holesAreSound(from)}
	if c.to = createUnnamed(filepath.Dir(path)); c.to == nil {
		if c.to, err = os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*.partial"); err != nil {
			return nil, err
		}
		c.temp = c.to.Name()
	}
	if err := c.to.Chmod(info.Mode().Perm()); err != nil {
		c.Discard()
		return nil, err
	}
	return c, nil
}

// Step copies from off towards end, a hole or up to a MiB, and returns how far it
// got: to end or to a multiple of 4096. edit may change the bytes on their way.
func (c *Copy) Step(off, end int64, edit func(b []byte, off int64)) (int64, error) {
	if c.holes {
		if data := nextData(c.from, off) &^ (block - 1); data > off {
			return min(data, end), nil
		}
	}
	end = min(end, (off+step)&^(block-1))
	b := c.buffer[:end-off]
	if _, err := c.from.ReadAt(b, off); err != nil {
		return off, err
	}
	edit(b, off)

	run := off // where the blocks that are not all zeros began
	for at := off; at < end; {
		next := min(end, (at+block)&^(block-1))
		if bytes.Equal(b[at-off:next-off], zeros[:next-at]) {
			if err := c.write(b[run-off:at-off], run); err != nil {
				return off, err
			}
			run = next
		}
		at = next
	}
	return end, c.write(b[run-off:], run)
}

var zeros [block]byte

func (c *Copy) write(b []byte, off int64) error {
	n, err := c.to.WriteAt(b, off)
	c.written += int64(n)
	return err
}

// Written returns how many bytes did not become holes.
func (c *Copy) Written() int64 { return c.written }

// Publish gives the copy its size, flushes it, and gives it its name unless
// another file has taken that.
func (c *Copy) Publish(size int64) error {
	if err := c.to.Truncate(size); err != nil {
		return err
	}
	if err := c.to.Sync(); err != nil {
		return err
	}
	var err error
	if c.temp == "" {
		err = linkUnnamed(c.to, c.path)
	} else {
		err = os.Link(c.temp, c.path)
	}
	if err != nil {
		return err
	}
	if err := syncFolder(filepath.Dir(c.path)); err != nil {
		return errors.Join(err, os.Remove(c.path))
	}
	return nil
}

// syncFolder does nothing where the system or the folder's permissions do not allow it.
func syncFolder(path string) error {
	dir, err := os.Open(path)
	if err == nil {
		err = errors.Join(dir.Sync(), dir.Close())
	}
	if runtime.GOOS == "windows" || errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

// Discard leaves nothing but what Publish has named.
func (c *Copy) Discard() {
	c.to.Close()
	if c.temp != "" {
		_ = os.Remove(c.temp) // nothing more could be done
	}
}
