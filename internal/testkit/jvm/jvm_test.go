package jvm

import (
	"os"
	"path/filepath"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"
)

func TestAnyChangeToTheSourcesMakesTheBuildStale(t *testing.T) {
	project := fstest.MapFS{"pom.xml": {}}
	seen := map[string]bool{}
	for _, name := range []string{"src/main/java/seglock/peer/A.java", "src/main/java/seglock/peer/B.java", "pom.xml"} {
		project[name] = &fstest.MapFile{Data: []byte("changed")}
		sum, err := digest(project)
		require.NoError(t, err)
		seen[string(sum)] = true
	}
	require.Len(t, seen, 3)
}

func TestProtocol(t *testing.T) {
	p := Start(t)
	path := filepath.Join(t.TempDir(), "any file")
	require.NoError(t, os.WriteFile(path, make([]byte, 8192), 0o600))
	const word = 4104

	_, err := p.Call("step", path, word, "readUnlock")
	require.ErrorContains(t, err, "IllegalMonitorStateException: Expected read lock")
	_, err = p.Call("step", path, 8192, "tryReadLock")
	require.ErrorContains(t, err, "outside")

	require.Equal(t, "true", p.Do("step", path, word, "tryReadLock").Result)
	require.Equal(t, "false", p.Do("header", path, word, "tryWriteLock", 5).Result)
	p.Do("start", "writer", "header", path, word, "writeLock")
	require.Equal(t, "false", p.Do("done", "writer").Result)
	p.Do("header", path, word, "readUnlock")
	p.Do("join", "writer")
	require.EqualValues(t, int64(1)<<31, p.Do("step", path, word, "getState").Int(""))
	p.Do("step", path, word, "writeUnlock")

	history := p.Do("history", path, word, 100, 1)
	require.GreaterOrEqual(t, len(history.Rows), 100)
	require.Len(t, history.Rows[0], 4)
	require.Zero(t, p.Do("step", path, word, "getState").Int(""))
	require.EqualValues(t, 1000, p.Do("stress", path, word, 64, 1000, 1).Int("rounds"))

	p.Kill()
	_, err = p.Call("ping")
	require.ErrorContains(t, err, "the peer is gone")
}
