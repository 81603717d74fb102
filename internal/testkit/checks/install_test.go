package checks

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// publish commits the work tree, as it is, to a new repository. In the environment
// that it returns, the go command clones this module from there, takes the others
// from the module cache, and has no way to the network.
func publish(t *testing.T) (env []string) {
	repo := shell{t, t.TempDir(), []string{"GIT_CONFIG_GLOBAL=" + os.DevNull, "GIT_CONFIG_NOSYSTEM=1"}}
	for _, name := range projectFiles(t) {
		content, err := os.ReadFile(filepath.Join(root, name))
		require.NoError(t, err)
		require.NoError(t, os.MkdirAll(filepath.Dir(filepath.Join(repo.dir, name)), 0o777))
		require.NoError(t, os.WriteFile(filepath.Join(repo.dir, name), content, 0o666))
	}
	repo.run("git", "init", "--initial-branch=main")
	repo.run("git", "add", ".")
	repo.run("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "--message=Publish")

	repo.run("go", "mod", "download") // does nothing if the cache has them all
	downloads := filepath.Join(repo.run("go", "env", "GOMODCACHE"), "cache", "download")
	return append(repo.env,
		"GIT_ALLOW_PROTOCOL=file", "GIT_CONFIG_COUNT=1",
		"GIT_CONFIG_KEY_0=url."+fileURL(repo.dir)+".insteadOf", "GIT_CONFIG_VALUE_0=https://"+module,
		"GONOPROXY="+module, "GOPROXY="+fileURL(downloads), "GOSUMDB=off", // the cache was verified as it was filled
		"GOMODCACHE="+t.TempDir(), "GOFLAGS=-modcacherw", "GOTOOLCHAIN=local", "GOWORK=off",
	)
}

func fileURL(path string) string { return "file:///" + strings.TrimPrefix(filepath.ToSlash(path), "/") }

func TestInstallFromOutside(t *testing.T) {
	env := publish(t)

	t.Run("the README's example", func(t *testing.T) {
		snippets := readPage(t, "README.md").snippets
		require.NotEmpty(t, snippets)
		require.Contains(t, snippets[0].code, `"`+module+"/")
		// The example may leave files, here or in the temporary folder.
		user := shell{t, t.TempDir(), append(env, "TMPDIR="+t.TempDir())}
		require.NoError(t, os.WriteFile(filepath.Join(user.dir, "main.go"), []byte(snippets[0].code), 0o666))
		user.run("go", "mod", "init", "example.invalid/user")
		user.run("go", "get", module+"@main")
		user.run("go", "get", ".")
		t.Log(user.run("go", "run", "."))
	})

	t.Run("the command", func(t *testing.T) {
		bin := t.TempDir()
		user := shell{t, t.TempDir(), append(env, "GOBIN="+bin)}
		user.run("go", "install", module+"/cmd/seglock@main")
		seglock := filepath.Join(bin, "seglock")
		require.Regexp(t, `^seglock version v0\.0\.0-\d+-\w+$`, user.run(seglock, "--version"))

		// Java wrote the map, and the list of what is in it.
		fixture := filepath.Join(root, "fixtures", "maps", "long-long")
		content, err := os.ReadFile(fixture + ".cm3")
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(filepath.Join(user.dir, "map.cm3"), content, 0o666))
		entries, err := os.ReadFile(fixture + ".tsv")
		require.NoError(t, err)
		lines := strings.Split(strings.TrimSpace(string(entries)), "\n")
		last := strings.Split(lines[len(lines)-1], "\t") // segment, two fields in hex, key, value
		require.Equal(t, last[4], user.run(seglock, "get", "map.cm3", "--", last[3]))
	})
}
