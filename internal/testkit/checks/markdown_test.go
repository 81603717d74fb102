package checks

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const (
	module = "github.com/seglock/seglock"
	root   = "../../.."

	tutorial = "docs/tutorial.md"
)

// A shell runs commands in a folder, with additions to the environment.
type shell struct {
	t   *testing.T
	dir string
	env []string
}

// run returns the standard output of a command that must succeed.
func (s shell) run(name string, args ...string) string {
	s.t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(s.t.Context(), name, args...)
	cmd.Dir, cmd.Stderr = s.dir, &stderr
	cmd.Env = append(cmd.Environ(), s.env...)
	out, err := cmd.Output()
	require.NoError(s.t, err, "%s\n%s%s", cmd, out, &stderr)
	return strings.TrimSpace(string(out))
}

// projectFiles lists what a commit of the whole work tree would have, from root.
func projectFiles(t *testing.T) (names []string) {
	if _, err := os.Stat(filepath.Join(root, ".git")); err != nil {
		t.Skip("needs a clone")
	}
	listed := shell{t: t, dir: root}.run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard")
	for name := range strings.SplitSeq(listed, "\x00") {
		if info, err := os.Stat(filepath.Join(root, name)); err == nil && info.Mode().IsRegular() {
			names = append(names, name)
		}
	}
	return names
}

// A page is a Markdown file, split into its Go blocks, its console blocks and what is in no block.
type page struct {
	name     string
	prose    string
	snippets []snippet
	console  string
}

type snippet struct {
	line int // of the first line of code
	code string
}

func readPage(t *testing.T, name string) page {
	text, err := os.ReadFile(filepath.Join(root, name))
	require.NoError(t, err)
	p := page{name: name}
	var block *snippet
	var language string
	for i, line := range strings.Split(string(text), "\n") {
		info, fence := strings.CutPrefix(strings.TrimSpace(line), "```")
		switch {
		case fence && block == nil:
			block, language = &snippet{line: i + 2}, info
		case fence:
			switch language {
			case "go":
				p.snippets = append(p.snippets, *block)
			case "console":
				p.console += block.code
			}
			block = nil
		case block != nil:
			block.code += line + "\n"
		default:
			p.prose += line + "\n"
		}
	}
	require.Nil(t, block, "%s ends inside a block", name)
	return p
}

func pages(t *testing.T) (all []page) {
	for _, name := range projectFiles(t) {
		if strings.HasSuffix(name, ".md") {
			all = append(all, readPage(t, name))
		}
	}
	require.NotEmpty(t, all)
	return all
}
