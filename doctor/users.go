package doctor

import "slices"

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
	found, hidden := f.site.Words.Processes()
	u := Users{FileLocked: f.site.FileLocked(), Processes: []Process{}, Hidden: hidden}
	for _, p := range found {
		u.Processes = append(u.Processes, Process{p.PID, p.Name, p.Writable})
	}
	return u
}

// Agents says whether a map heals by itself, which takes the agent in every JVM and tracking
// in every Go process.
type Agents struct {
	// PIDs are the living JVMs that have the agent, each by the id in its own PID namespace.
	PIDs []int `json:"pids"`
	// RuleKept means that no user can be seen who keeps no records. Untracked names one who can.
	RuleKept  bool   `json:"rule_kept"`
	Untracked string `json:"untracked,omitempty"`
}

// agents returns nil if there is no sign of the agent.
func (f *File) agents() *Agents {
	ledgers := f.site.Agents()
	if len(ledgers) == 0 {
		return nil
	}
	a := &Agents{PIDs: []int{}}
	for _, l := range ledgers {
		if !l.Dead {
			a.PIDs = append(a.PIDs, l.PID)
		}
	}
	slices.Sort(a.PIDs)
	a.Untracked = f.site.Untracked()
	a.RuleKept = a.Untracked == ""
	return a
}
