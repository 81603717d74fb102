package mapped

import (
	"io/fs"
	"os"
	"runtime"
	"sync"
)

// A pinned File stays mapped after Close until the collector finds it unreachable. The
// collector goes by the heap alone, and Linux allows a process 65,530 mappings.

// mostLingering is how many regions may be left to the collector before it is made to run.
const mostLingering = 8192

var lingering = struct {
	sync.Mutex
	files map[*regions]fs.FileInfo
	fresh int // regions that have been added since the last forced collection, and not removed
}{files: map[*regions]fs.FileInfo{}}

// linger leaves the regions of a closed file to the collector.
func (f *File) linger() {
	lingering.Lock()
	lingering.files[f.regions] = f.info
	lingering.fresh += len(*f.regions)
	due := lingering.fresh >= mostLingering
	if due {
		lingering.fresh = 0
	}
	lingering.Unlock()
	if due {
		runtime.GC()
	}
}

// collected follows the end of a pinned file.
func collected(r *regions) {
	n := len(*r)
	_ = r.unmap() // nobody is left to tell
	lingering.Lock()
	defer lingering.Unlock()
	delete(lingering.files, r)
	lingering.fresh = max(lingering.fresh-n, 0)
}

// Lingers reports whether a closed File still has f's file mapped.
func (f *File) Lingers() bool {
	lingering.Lock()
	defer lingering.Unlock()
	for _, info := range lingering.files {
		if os.SameFile(info, f.info) {
			return true
		}
	}
	return false
}
