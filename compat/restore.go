package compat

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/seglock/seglock/internal/lines"
	"github.com/seglock/seglock/internal/rescue"
)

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
	var entries []rescue.SavedEntry
	for line, err := range lines.Read(f) {
		var e rescue.SavedEntry
		if err == nil {
			err = e.Parse(line.Text)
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
