package mapped

import (
	"errors"
	"fmt"
	"hash/fnv"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
)

// A Claim says that a file's name has a living user, even once the file is deleted. It
// is a shared lock on one byte of the folder, chosen by the name, so it ends with its
// process. It is empty except on Linux, and in a folder that may not be listed.
type Claim struct{ folders []*os.File }

var errClaimed = fmt.Errorf("%w while processes still use it, and a new one would not exclude them: "+
	"they have to close it first", ErrReplaced)

// Claim claims f's path and, if that is a symbolic link, each name that it leads to.
// It is part of opening f, and fails if the path no longer names it.
func (f *File) Claim() (*Claim, error) {
	c := new(Claim)
	err := eachName(f.os.Name(), func(folder *os.File, name Range) error {
		c.folders = append(c.folders, folder)
		_, err := setLock(folder.Fd(), name, Shared) // nobody can lock a folder exclusively
		return err
	})
	if gone := f.Check(); err == nil && errors.Is(gone, ErrReplaced) {
		err = gone
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// CheckUnclaimed fails with ErrReplaced if path is claimed.
func CheckUnclaimed(path string) error {
	return eachName(path, func(folder *os.File, name Range) error {
		defer folder.Close()
		claimed, err := testLock(folder.Fd(), name, Exclusive)
		if err == nil && claimed {
			return errClaimed
		}
		return err
	})
}

// eachName passes fn an open folder, which is fn's to close.
func eachName(path string, fn func(folder *os.File, name Range) error) error {
	if runtime.GOOS != "linux" {
		return nil
	}
	for _, name := range names(path) {
		folder, err := os.Open(folderOf(name))
		if errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err == nil {
			hash := fnv.New64a()
			hash.Write([]byte(filepath.Base(name)))
			err = fn(folder, Range{Start: int64(hash.Sum64() >> 2), Len: 1})
		}
		if err != nil {
			return &fs.PathError{Op: "open", Path: path, Err: err}
		}
	}
	return nil
}

// Files returns the descriptors that keep the claim, for [Bequeath].
func (c *Claim) Files() []*os.File { return c.folders }

// Close ends the claim, also for children that have its descriptors. Closing again,
// or a nil Claim, does nothing.
func (c *Claim) Close() (err error) {
	if c == nil {
		return nil
	}
	for _, folder := range c.folders {
		_, unlocked := setLock(folder.Fd(), Range{}, Unlocked)
		err = errors.Join(err, unlocked, folder.Close())
	}
	c.folders = nil
	return err
}
