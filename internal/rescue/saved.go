package rescue

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/lines"
)

// A SavedEntry is a line of the file in which a repair keeps what it removes.
type SavedEntry struct {
	Segment int       `json:"segment"`
	Key     *hexBytes `json:"key"`
	Value   *hexBytes `json:"value"`
	Raw     hexBytes  `json:"raw,omitempty"`
	Lost    *bool     `json:"lost"` // or the key had another entry, which stayed
	Why     string    `json:"why"`
}

// Parse reads a line of such a file.
func (e *SavedEntry) Parse(line []byte) error {
	if err := lines.Decode(line, e); err != nil {
		return err
	}
	if e.Why == "" || e.Lost == nil {
		return errors.New(`it lacks "why" or "lost"`)
	}
	return nil
}

type hexBytes []byte

func (b hexBytes) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, b), nil }

func (b *hexBytes) UnmarshalText(text []byte) (err error) {
	*b, err = hex.AppendDecode(nil, text)
	return err
}

func hexOrNull(b []byte) *hexBytes {
	if b == nil {
		return nil
	}
	return (*hexBytes)(&b)
}

// createSaveFile makes a new file that is no more readable than the map.
func createSaveFile(path, dir string) (*os.File, error) {
	if dir == "" {
		dir = filepath.Dir(path)
	}
	f, err := os.CreateTemp(dir, filepath.Base(path)+time.Now().UTC().Format(".removed-20060102T150405Z-*.jsonl"))
	if err != nil {
		return nil, err
	}
	if runtime.GOOS == "windows" { // which cannot sync a folder
		return f, nil
	}
	folder, err := os.Open(dir)
	if err == nil {
		err = errors.Join(folder.Sync(), folder.Close())
	}
	if err != nil {
		return nil, errors.Join(err, f.Close(), os.Remove(f.Name()))
	}
	return f, nil
}

// writeSaved returns once the removals are on disk.
func writeSaved(f *os.File, segment int, removals []chronicle.Removal) error {
	out := json.NewEncoder(f)
	for _, r := range removals {
		if err := out.Encode(SavedEntry{segment, hexOrNull(r.Key), hexOrNull(r.Value), r.Raw, &r.Lost, r.Why}); err != nil {
			return err
		}
	}
	return f.Sync()
}

func (r *run) openSaveFile() (err error) {
	if r.saveFile == nil {
		if r.saveFile, err = createSaveFile(r.Words.OS().Name(), r.SaveDir); err != nil {
			return fmt.Errorf("save the entries to be removed: %w", err)
		}
	}
	return nil
}

func (r *run) save(segment int, removals []chronicle.Removal) error {
	if len(removals) == 0 {
		return nil
	}
	if err := r.openSaveFile(); err != nil {
		return err
	}
	if err := writeSaved(r.saveFile, segment, removals); err != nil {
		return fmt.Errorf("save the entries to be removed: %w", err)
	}
	r.Saved = r.saveFile.Name()
	return nil
}

func (r *run) closeSaveFile() error {
	if r.saveFile == nil {
		return nil
	}
	if err := r.saveFile.Close(); err != nil || r.Saved != "" {
		return err
	}
	return os.Remove(r.saveFile.Name())
}
