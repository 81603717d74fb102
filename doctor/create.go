package doctor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/seglock/seglock/internal/engine"
	"github.com/seglock/seglock/locktable"
)

// EnsureTable makes a lock table without groups, for [Open], if the file is missing or
// empty, or its creator was killed. It leaves every other file as it is. Any number of
// processes may call it at once.
func EnsureTable(ctx context.Context, path string) error {
	if !needsTable(path) {
		return nil
	}
	if data, named := strings.CutSuffix(path, engine.SideSuffix); named {
		if info, err := os.Stat(data); err == nil && !info.IsDir() {
			return fmt.Errorf("%s is %w, and that name is kept for the side table of %s", path, locktable.ErrNotTable, data)
		}
	}
	t, err := locktable.Create(ctx, path, locktable.Config{})
	if err != nil {
		return err
	}
	return t.Close()
}

func needsTable(path string) bool {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return errors.Is(err, fs.ErrNotExist)
	}
	if side, err := locktable.SidePath(path); err == nil {
		if _, err := os.Stat(side); err == nil { // so it is a data file, whatever is left of it
			return false
		}
	}
	if isEmpty(path) {
		return true
	}
	t, err := locktable.OpenReadOnly(path)
	if err == nil {
		_ = t.Close() // it is read-only
	}
	// A half-made table looks damaged. Create waits for its creator, and writes to none that really is.
	return errors.Is(err, locktable.ErrDamaged)
}

// isEmpty reads, because the files of /proc and /sys have content but no size.
func isEmpty(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	_, err = f.Read(make([]byte, 1))
	return errors.Is(err, io.EOF)
}
