//go:build unix

package mapped

import (
	"fmt"
	"io/fs"
	"os"
	"syscall"
)

// access is who may use a file.
type access struct {
	uid, gid uint32
	perm     fs.FileMode
}

func accessOf(f *os.File) (access, error) {
	info, err := f.Stat()
	if err != nil {
		return access{}, err
	}
	st := info.Sys().(*syscall.Stat_t)
	return access{st.Uid, st.Gid, info.Mode().Perm()}, nil
}

func copyAccess(to, from *os.File) error {
	want, err := accessOf(from)
	if err != nil {
		return err
	}
	got, err := accessOf(to)
	if err != nil {
		return err
	}
	if got.uid != want.uid || got.gid != want.gid {
		// A sandbox may kill a process that calls chown, so there the list has to do, if it can.
		sandboxed := filtered()
		if sandboxed && copyACL(to, from, want) == nil {
			return nil
		}
		// Only root can give a file away, and only a member can give it to a group. What
		// counts is the outcome, which is read back.
		if (!sandboxed || os.Geteuid() == 0) && to.Chown(int(want.uid), int(want.gid)) != nil {
			_ = to.Chown(-1, int(want.gid))
		}
		if got, err = accessOf(to); err != nil {
			return err
		}
	}
	noList := copyACL(to, from, want)
	if noList == nil {
		return nil
	}
	perm := want.perm | 0o600
	if got.gid != want.gid { // that group is anybody, to the original
		perm = perm&^0o070 | perm&0o007<<3
	}
	if got.uid != want.uid && perm&0o066 != 0o066 {
		return &fs.PathError{Op: "create", Path: to.Name(), Err: fmt.Errorf(
			"%w: user %d, who owns %s, might be unable to open it, and has to create it (access control list: %s)",
			fs.ErrPermission, want.uid, from.Name(), noList.Error())}
	}
	if got.perm == perm {
		return nil
	}
	return to.Chmod(perm)
}
