package doctor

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
)

// processes lists the others that use file, of which probe maps the start.
func processes(file *os.File, probe []byte) (found []Process, hidden int) {
	found = []Process{}
	id, _ := identify(probe)
	self, _ := os.Readlink("/proc/self")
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
		all = slices.DeleteFunc(all, func(m mapping) bool { return m.file != id })
		if len(all) > 0 || hasOpen(dir, file) {
			name, _ := os.ReadFile(dir + "/comm")
			writable := slices.ContainsFunc(all, func(m mapping) bool { return m.writable })
			found = append(found, Process{pid, strings.TrimSuffix(string(name), "\n"), writable})
		}
	}
	slices.SortFunc(found, func(a, b Process) int { return cmp.Compare(a.PID, b.PID) })
	return found, hidden
}

// identify returns the file that probe maps, and this process's mappings. On overlayfs
// and btrfs such lists give another device than stat does.
func identify(probe []byte) (id string, own []mapping) {
	own, _ = mappings("/proc/self")
	start := strings.TrimPrefix(fmt.Sprintf("%p-", probe), "0x")
	for _, m := range own {
		if strings.HasPrefix(strings.TrimLeft(m.addresses, "0"), start) {
			id = m.file
		}
	}
	return id, own
}

// mappedHere reports whether this process has the file of probe mapped for writing.
func mappedHere(probe []byte) bool {
	id, own := identify(probe)
	return slices.ContainsFunc(own, func(m mapping) bool { return m.file == id && m.writable })
}

type mapping struct {
	addresses string
	file      string // device and inode
	writable  bool
}

func mappings(dir string) (all []mapping, err error) {
	text, err := os.ReadFile(dir + "/maps")
	for line := range strings.Lines(string(text)) {
		// addresses, permissions, offset, device, inode, path
		if f := strings.Fields(line); len(f) >= 5 {
			all = append(all, mapping{f[0], f[3] + " " + f[4], strings.Contains(f[1], "w") && strings.HasSuffix(f[1], "s")})
		}
	}
	return all, err
}

func hasOpen(dir string, file *os.File) bool {
	name, _ := os.Readlink(fmt.Sprint("/proc/self/fd/", file.Fd()))
	wanted, _ := file.Stat()
	descriptors, _ := os.ReadDir(dir + "/fd")
	return slices.ContainsFunc(descriptors, func(e fs.DirEntry) bool {
		// The name first, since a stat of every open file could hang on a dead mount.
		link := dir + "/fd/" + e.Name()
		if target, _ := os.Readlink(link); filepath.Base(target) != filepath.Base(name) {
			return false
		}
		info, err := os.Stat(link)
		return err == nil && os.SameFile(info, wanted)
	})
}
