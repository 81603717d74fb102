package doctor

import (
	"cmp"
	"fmt"
	"runtime"
	"time"

	"github.com/seglock/seglock/internal/mapped"
)

// Users is what can be learned of who has a file open.
type Users struct {
	// FileLocked means that a file lock is held on it, as by a JVM from Chronicle Map
	// 3.20 on and by this module's packages. Only Linux and macOS tell.
	FileLocked bool `json:"file_locked"`
	// Processes are the others that have it open or mapped. Only Linux tells, and only
	// of the caller's PID namespace.
	Processes []Process `json:"processes"`
	// Hidden counts the processes that the caller has no permission to look into.
	Hidden int `json:"hidden_processes"`
}

// A Process has a file open or mapped.
type Process struct {
	PID  int    `json:"pid"`
	Name string `json:"name"`
	// Writable means that it has the file mapped for writing, and so can hold its locks.
	Writable bool `json:"writable"`
}

func (f *File) users() Users {
	found, hidden := f.words.Processes()
	u := Users{Processes: []Process{}, Hidden: hidden}
	for _, p := range found {
		u.Processes = append(u.Processes, Process{p.PID, p.Name, p.Writable})
	}
	// Elsewhere the only way to ask is to take the lock.
	if runtime.GOOS == "linux" || runtime.GOOS == "darwin" {
		locked, err := f.words.LockedByOthers(mapped.Range{}, mapped.Exclusive)
		u.FileLocked = locked || err != nil
	}
	return u
}

const fileLocked = "another process holds a file lock on it"

// obstacle says why some holder may be alive, or is empty.
func (u Users) obstacle() string {
	for _, p := range u.Processes {
		if p.Writable {
			return fmt.Sprintf("process %d (%s) has it mapped", p.PID, p.Name)
		}
	}
	if u.FileLocked {
		return fileLocked
	}
	return ""
}

// obstacle is that of the file's users, the caller's own process among them.
func (f *File) obstacle() string {
	if why := f.users().obstacle(); why != "" {
		return why
	}
	return f.ownObstacle()
}

// ownObstacle says that the caller's process may hold a lock, or is empty. A closed
// map or table stays mapped while it is reachable, so that its holds can be released.
// Only the collector can tell those from the ones that this package is done with.
func (f *File) ownObstacle() string {
	// The unmapping follows a collection, in another goroutine.
	for pause := time.Millisecond; f.words.MappedHere(); pause *= 4 {
		if pause > time.Second {
			return "the calling process has it mapped"
		}
		runtime.GC()
		time.Sleep(pause)
	}
	return ""
}

// whileUnused calls fn if the kernel proves that nobody, however well hidden, has the file
// open or mapped for writing. It returns why that did not hold to the end of fn, or "".
func (f *File) whileUnused(fn func()) (why string) {
	// What can be seen proves nothing, but makes the better report.
	if why := f.obstacle(); why != "" {
		return why
	}
	lease, err := f.words.Lease()
	if err != nil {
		return err.Error()
	}
	fn()
	if !lease.Held() {
		err = mapped.ErrInUse
	}
	if err = cmp.Or(err, lease.Release()); err != nil {
		return err.Error()
	}
	return ""
}

// inUse says why the file may have a user that can hold a lock, or is empty.
func (f *File) inUse() string { return f.whileUnused(func() {}) }
