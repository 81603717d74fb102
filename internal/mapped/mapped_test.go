package mapped

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
)

func openTemp(t *testing.T, path string) *File {
	t.Helper()
	f := proctest.Must(Open(path, Options{Create: true}))
	t.Cleanup(func() { require.NoError(t, f.Close()) })
	return f
}

func TestNetworkFileSystemsAreRefused(t *testing.T) {
	dir := t.TempDir()
	old, fresh := filepath.Join(dir, "old"), filepath.Join(dir, "fresh")
	openTemp(t, old)
	defer func() { remoteType = remoteFileSystem }()
	remoteType = func(string) string { return "nfs" }
	for _, path := range []string{old, fresh} {
		_, err := Open(path, Options{Create: true})
		require.ErrorIs(t, err, ErrNetworkFS)
		require.ErrorContains(t, err, "nfs")
	}
	require.NoFileExists(t, fresh)
}

func TestFileLockBelongsToOneFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	user, other := openTemp(t, path), openTemp(t, path)
	require.NoError(t, user.Grow(8))
	proctest.Must(user.Map(0, 8))
	user.Pin()
	require.NoError(t, user.Share(context.Background()))
	require.NoError(t, proctest.Must(os.Open(path)).Close())
	require.False(t, proctest.Must(other.TryExclusive()))
	require.NoError(t, user.Close())
	require.True(t, proctest.Must(other.TryExclusive()))

	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	require.ErrorIs(t, openTemp(t, path).Share(ctx), context.Canceled)
	_, err := user.TryShare()
	require.ErrorIs(t, err, ErrClosed)
}

// This is how files grow where there is no fallocate.
func TestAppendingKeepsWhatIsThere(t *testing.T) {
	const size = 5*granule + 8
	path := filepath.Join(t.TempDir(), "file")
	var growers sync.WaitGroup
	for i := range 4 {
		f := openTemp(t, path)
		growers.Go(func() {
			assert.NoError(t, f.appendZeros(size))
			proctest.Must(f.Map(size-8, 8))[i] = 1
		})
	}
	growers.Wait()
	content := proctest.Must(os.ReadFile(path))
	require.Equal(t, []byte{1, 1, 1, 1}, content[size-8:size-4])
	require.Equal(t, 4, len(content)-bytes.Count(content, []byte{0}))
}
