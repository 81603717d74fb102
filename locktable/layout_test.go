package locktable

import (
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/rwulock"
)

type withLock[T any] struct {
	Lock rwulock.Lock
	Data T
}

type cells [4]struct{ A, B int32 }

type firstLayout struct {
	Count int32
	_     [4]byte
	Total int64
	Cells cells
}

// fits reports the result of laying a T over a file that a firstLayout has used.
func fits[T any](t *testing.T) error {
	path := dataPath(t)
	embedded[withLock[firstLayout]](t, path, allTracked)
	before := proctest.Must(os.ReadFile(path))
	_, table, err := Embed[withLock[T]](bg, path, allTracked)
	if err != nil {
		require.ErrorIs(t, err, ErrMismatch)
		require.Equal(t, before, proctest.Must(os.ReadFile(path)))
		return err
	}
	embedded[withLock[firstLayout]](t, path, allTracked) // the earlier version goes on beside it
	return table.Close()
}

func TestANumberMayNotMoveOrChangeItsWidth(t *testing.T) {
	require.NoError(t, fits[struct {
		Renamed, Filled int32
		Sum             uint64
		Cells           [9]struct{ A, C int32 }
		Added           byte
	}](t))
	require.NoError(t, fits[struct{ Count int32 }](t))

	require.ErrorContains(t, fits[struct { // as a 32-bit build has it without the padding
		Count, Total int32
	}](t), "field Data.Total has 4 bytes at offset 12")
	require.ErrorContains(t, fits[struct{ Wider, Total int64 }](t), "field Data.Wider has 8 bytes")
	require.ErrorContains(t, fits[struct {
		Count, _        int32
		Inserted, Total int64
	}](t), "field Data.Total has 8 bytes at offset 24")
	require.ErrorContains(t, fits[struct {
		Count, _ int32
		Total    int64
		Cells    [4]struct{ A, B, C int32 }
	}](t), "field Data.Cells[].A")
	require.ErrorContains(t, fits[struct {
		Count, _ int32
		Total    int64
		Others   [4]int64
	}](t), "field Data.Others[]")
}

func TestAFileWithoutARecordedLayoutGetsOne(t *testing.T) {
	path := dataPath(t)
	_, table := embedded[withLock[int32]](t, path, allTracked)
	require.NoError(t, table.Close())
	side := proctest.Must(os.ReadFile(path + ".seglock"))
	clear(side[256:4096])
	require.NoError(t, os.WriteFile(path+".seglock", side, 0o600))
	embedded[withLock[int16]](t, path, allTracked)
	require.ErrorIs(t, embedError[withLock[int32]](path, allTracked), ErrMismatch)
}
