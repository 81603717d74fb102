package compat

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/seglock/seglock/internal/chronicle"
	"github.com/seglock/seglock/internal/lines"
)

// A savedEntry is a line of the file in which a repair keeps what it removes.
type savedEntry struct {
	Segment int       `json:"segment"`
	Key     *hexBytes `json:"key"`
	Value   *hexBytes `json:"value"`
	Raw     hexBytes  `json:"raw,omitempty"`
	Lost    *bool     `json:"lost"` // or the key had another entry, which stayed
	Why     string    `json:"why"`
}

func (e *savedEntry) parse(line []byte) error {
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
func (m *Map) createSaveFile(dir string) (*os.File, error) {
	path := m.file.OS().Name()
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
		if err := out.Encode(savedEntry{segment, hexOrNull(r.Key), hexOrNull(r.Value), r.Raw, &r.Lost, r.Why}); err != nil {
			return err
		}
	}
	return f.Sync()
}

// RestoreStats counts the entries of a file that [Map.Restore] has read.
type RestoreStats struct {
	Restored   int `json:"restored"`
	Present    int `json:"present"`    // left out, because the key has a value
	Copies     int `json:"copies"`     // left out, because the key had another entry, which stayed
	Unreadable int `json:"unreadable"` // left out, because only raw bytes were saved, or the map refuses their size
}

// Restore puts back the entries that a [Repair] counted as lost and saved at path, unless their
// keys have values by now. They get right checksums, though they may be half written:
// look at them first. If the file is malformed, nothing is put.
func (m *Map) Restore(ctx context.Context, path string) (stats RestoreStats, err error) {
	f, err := os.Open(path)
	if err != nil {
		return stats, err
	}
	defer f.Close()
	var entries []savedEntry
	for line, err := range lines.Read(f) {
		var e savedEntry
		if err == nil {
			err = e.parse(line.Text)
		}
		switch {
		case errors.Is(err, io.ErrUnexpectedEOF) && !line.Ended && !bytes.Contains(line.Text, []byte(`"why"`)):
			// The repair was killed before it had saved this entry, and so did not remove it.
		case err != nil:
			return RestoreStats{}, fmt.Errorf("%s:%d: not an entry that a repair saved: %w", path, line.Number, err)
		case !*e.Lost:
			stats.Copies++
		case e.Key == nil || e.Value == nil:
			stats.Unreadable++
		default:
			entries = append(entries, e)
		}
	}
	for _, e := range entries {
		stored, err := m.PutIfAbsent(ctx, *e.Key, *e.Value)
		switch {
		case errors.Is(err, ErrTooLarge) || errors.Is(err, ErrLength):
			stats.Unreadable++
		case err != nil:
			return stats, fmt.Errorf("restore the key %x: %w", []byte(*e.Key), err)
		case stored:
			stats.Restored++
		default:
			stats.Present++
		}
	}
	return stats, nil
}
