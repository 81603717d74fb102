package mapped

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
)

// This is what the collector does for a file that has handed out locks.
func TestRegionsCanBeUnmappedAfterClose(t *testing.T) {
	f := openTemp(t, filepath.Join(t.TempDir(), "file"))
	require.NoError(t, f.Grow(8))
	proctest.Must(f.Map(0, 8))[0] = 1
	f.Pin()
	require.NoError(t, f.Close())
	require.NoError(t, f.regions.unmap())
}
