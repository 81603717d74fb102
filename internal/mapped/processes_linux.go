package mapped

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Processes lists the others in this PID namespace that have f's file open or mapped, and
// counts those that it may not look into. f must have a region.
func (f *File) Processes() (found []Process, hidden int) {
	id, _ := f.identifyMapping()
	self, _ := os.Readlink("/proc/self")
	name, _ := os.Readlink(f.procPath())
	entries, _ := os.ReadDir("/proc")
	for _, e := range entries {
		pid, err := strconv.Atoi(e.Name())
		if err != nil || e.Name() == self {
			continue
		}
		dir := "/proc/" + e.Name()
		all, err := mappings(dir)
		if errors.Is(err, fs.ErrPermission) {
			hidden++
		}
		p, uses := Process{PID: pid}, false
		for _, m := range all {
			uses, p.Writable = uses || m.file == id, p.Writable || m.file == id && m.writable
			p.JVM = p.JVM || filepath.Base(m.path) == "libjvm.so"
			if suffix, ok := strings.CutPrefix(filepath.Base(m.path), filepath.Base(name)); ok && m.writable && m.file != id {
				p.Companions = append(p.Companions, suffix)
			}
		}
		if uses || f.descriptors(dir) > 0 {
			command, _ := os.ReadFile(dir + "/comm")
			p.Name = strings.TrimSuffix(string(command), "\n")
			found = append(found, p)
		}
	}
	slices.SortFunc(found, func(a, b Process) int { return cmp.Compare(a.PID, b.PID) })
	return found, hidden
}

// identifyMapping returns f's file as lists of mappings have it, and this process's list.
// On overlayfs and btrfs they give another device than stat does.
func (f *File) identifyMapping() (id string, own []mapping) {
	f.mu.Lock()
	defer f.mu.Unlock()
	own, _ = mappings("/proc/self")
	for _, r := range *f.regions {
		start := strings.TrimPrefix(fmt.Sprintf("%p-", []byte(r.MMap)), "0x")
		if i := slices.IndexFunc(own, func(m mapping) bool { return strings.HasPrefix(strings.TrimLeft(m.addresses, "0"), start) }); i >= 0 {
			return own[i].file, own
		}
	}
	return "", own
}

// MappedHere reports whether this process has f's file mapped for writing. f must have a region.
func (f *File) MappedHere() bool {
	id, own := f.identifyMapping()
	return slices.ContainsFunc(own, func(m mapping) bool { return m.file == id && m.writable })
}

// OpenHereToo reports whether this process has f's file by more than f and its twins.
func (f *File) OpenHereToo() bool { return f.descriptors("/proc/self") > 1 || f.Lingers() }

type mapping struct {
	addresses, path string
	file            string // device and inode
	writable        bool
}

func mappings(dir string) (all []mapping, err error) {
	text, err := os.ReadFile(dir + "/maps")
	for line := range strings.Lines(string(text)) {
		// addresses, permissions, offset, device, inode, path
		if f := strings.Fields(strings.TrimSuffix(line, " (deleted)\n")); len(f) > 5 {
			all = append(all, mapping{f[0], strings.Join(f[5:], " "), f[3] + " " + f[4], strings.Contains(f[1], "w") && strings.HasSuffix(f[1], "s")})
		}
	}
	return all, err
}

func (f *File) procPath() string { return fmt.Sprint("/proc/self/fd/", f.os.Fd()) }

// descriptors counts those that a process has of f's file.
func (f *File) descriptors(dir string) (n int) {
	name, _ := os.Readlink(f.procPath())
	entries, _ := os.ReadDir(dir + "/fd")
	for _, e := range entries {
		// The name first, since a stat of every open file could hang on a dead mount.
		link := dir + "/fd/" + e.Name()
		if target, _ := os.Readlink(link); filepath.Base(target) != filepath.Base(name) {
			continue
		}
		if info, err := os.Stat(link); err == nil && os.SameFile(info, f.info) {
			n++
		}
	}
	return n
}

// WatchOpens returns a function that reports whether any process, in any container, has
// opened f's file since this call. Where the kernel grants no watch it sees none.
func (f *File) WatchOpens() (opened func() bool, stop func()) {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return func() bool { return false }, func() {}
	}
	_, _ = unix.InotifyAddWatch(fd, f.procPath(), unix.IN_OPEN)
	opened = func() bool {
		n, _ := unix.IoctlGetInt(fd, unix.TIOCINQ)
		return n > 0
	}
	return opened, func() { go unix.Close(fd) } // which takes the kernel milliseconds
}
