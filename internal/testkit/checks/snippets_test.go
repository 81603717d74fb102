package checks

import (
	"errors"
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A Go block in the manual is one of three things: a whole file, top-level
// declarations, or statements in a function that returns an error. The last two
// may use or redeclare the names below, and may leave variables unused.
const surroundings = `package snippet

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"expvar"
	"fmt"
	"log"
	"net/http"
	"os"
	"os/exec"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"` + module + `/compat"
	"` + module + `/doctor"
	"` + module + `/locktable"
	"` + module + `/offheap"
	"` + module + `/rwulock"
	"` + module + `/timeout"
	"` + module + `/yield"
)

var (
	ctx             context.Context
	err             error
	path            string
	key, value, buf []byte
	f               *offheap.File
	l, lock         *rwulock.Lock
	table           *locktable.Table
	owner           *locktable.Owner
	m               *compat.Map
)
`

var unused = regexp.MustCompile(`declared and not used|imported and not used`)

type compiler struct {
	files    *token.FileSet
	importer types.Importer
}

func newCompiler(t *testing.T) compiler {
	files := token.NewFileSet()
	return compiler{files, importer.ForCompiler(files, "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(shell{t: t, dir: root}.run("go", "list", "-export", "-f={{.Export}}", path))
	})}
}

// check parses and type-checks a snippet. Its errors have the page's line numbers.
func (c compiler) check(name string, s snippet) error {
	parse := func(before, after string) (*ast.File, error) {
		return parser.ParseFile(c.files, "", fmt.Sprintf("%s\n//line %s:%d\n%s%s", before, name, s.line, s.code, after), 0)
	}
	file, err := parse("", "")
	whole := file.Package.IsValid()
	if !whole {
		if file, err = parse(surroundings+"func _() error {", "return nil }"); err != nil {
			if declarations, failed := parse(surroundings, ""); failed == nil {
				file, err = declarations, nil
			}
		}
	}
	if err != nil {
		return err
	}
	config := types.Config{Importer: c.importer, Error: func(e error) {
		if whole || !unused.MatchString(e.Error()) {
			err = errors.Join(err, e)
		}
	}}
	_, _ = config.Check("snippet", c.files, []*ast.File{file}, nil) // Error has seen them all
	return err
}

// The tutorial's blocks are parts of a program, and compile with it.
func TestTutorialQuotesItsProgram(t *testing.T) {
	program, err := os.ReadFile(filepath.Join(root, "examples", "bank", "main.go"))
	require.NoError(t, err)
	unindented := func(code string) string { return "\n" + strings.ReplaceAll(code, "\t", "") }
	snippets := readPage(t, tutorial).snippets
	require.NotEmpty(t, snippets)
	for _, s := range snippets {
		assert.Contains(t, unindented(string(program)), unindented(s.code), "%s:%d", tutorial, s.line)
	}
}

func TestGoBlocksCompile(t *testing.T) {
	c, checked := newCompiler(t), 0
	for _, p := range pages(t) {
		if p.name != "README.md" && !strings.HasPrefix(p.name, "docs/") || p.name == tutorial {
			continue
		}
		for _, s := range p.snippets {
			assert.NoError(t, c.check(p.name, s))
			checked++
		}
	}
	require.NotZero(t, checked)

	for code, want := range map[string]string{
		"n := 1\nl.Lock()":                      "page.md:11: l.Lock undefined",
		"err = l.ReadLock()":                    "not enough arguments",
		"if err != nil {":                       "expected",
		"func count() int { return l.State() }": "cannot use",
		"package main\nfunc main() { n := 1 }":  "declared and not used",
	} {
		assert.ErrorContains(t, c.check("page.md", snippet{10, code + "\n"}), want, code)
	}
}
