package mapped

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// CheckMode refuses a value of [Options.Mode] with which the creator could not go on.
func CheckMode(mode fs.FileMode) error {
	if mode != 0 && (mode&^fs.ModePerm != 0 || mode&0o600 != 0o600) {
		return fmt.Errorf("mode %#o must be permission bits alone, and let the owner read and write", uint32(mode))
	}
	return nil
}

// openOrCreate never passes O_CREAT for a file that exists, which Linux refuses for
// another user's file in a sticky folder (fs.protected_regular).
func openOrCreate(path string, flag int, o Options) (*os.File, error) {
	for tries := 0; ; tries++ {
		f, err := openFile(path, flag)
		// More than one try only if someone keeps deleting the file.
		if !o.Create || !errors.Is(err, fs.ErrNotExist) || tries == 8 {
			return f, err
		}
		if err := create(path, o); err != nil && !errors.Is(err, fs.ErrExist) {
			return nil, err
		}
	}
}

// create makes an empty file, or fails with fs.ErrExist. A refusal leaves nothing behind.
func create(path string, o Options) error {
	chain := names(path)
	target := chain[len(chain)-1]
	if err := refuseRemote(folderOf(target)); err != nil {
		return err
	}
	if o.Unclaimed {
		if err := CheckUnclaimed(path); err != nil {
			if _, missing := os.Stat(path); missing == nil { // a racing creator's claim
				return fs.ErrExist
			}
			return err
		}
	}
	if o.Mode == 0 && o.Like == nil {
		return createAt(target, 0o666, o)
	}
	// The file gets its name last, so that nobody meets it with other permissions,
	// even if this process is killed.
	temp := folderOf(target) + ".seglock-" + rand.Text()
	err := createAt(temp, 0o600, o)
	if failed := new(fs.PathError); errors.As(err, &failed) {
		failed.Path = path
	}
	if err != nil {
		return err
	}
	if err = os.Link(temp, target); err != nil && !errors.Is(err, fs.ErrExist) {
		err = createAt(target, 0o600, o) // the file system has no hard links
	}
	if left := os.Remove(temp); left != nil {
		return left
	}
	return err
}

func createAt(path string, perm fs.FileMode, o Options) error {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return err
	}
	if o.Like != nil {
		err = copyAccess(f, o.Like.os)
	} else if o.Mode != 0 {
		err = f.Chmod(o.Mode)
	}
	if err = errors.Join(err, f.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

// CopyAccess lets those use f who may use from. See [Options.Like].
func (f *File) CopyAccess(from *File) error { return copyAccess(f.os, from.os) }

// names returns path and, while that is a symbolic link, what it points to. The last
// need not exist. None is cleaned, since ".." after a link is not the lexical parent.
func names(path string) []string {
	chain := []string{path}
	for range 40 { // as many as Linux follows
		next, err := os.Readlink(path)
		if err != nil {
			break
		}
		if !filepath.IsAbs(next) {
			next = folderOf(path) + next
		}
		path, chain = next, append(chain, next)
	}
	return chain
}

// folderOf ends with a separator.
func folderOf(path string) string {
	if dir, _ := filepath.Split(path); dir != "" {
		return dir
	}
	return "." + string(filepath.Separator)
}
