package locktable

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/proctest"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/rwulock"
)

const sharedAt, groupsAt, groupSize = 64, 4096, 128

func init() {
	roles["creator"] = func([]string) error {
		for {
			t := proctest.Must(Create(bg, proctest.Hear(), testConfig))
			fmt.Println(proctest.Must(proctest.Must(t.NewOwner()).LockAt("fair", 0)).ReadLock(bg))
		}
	}
}

func TestRacingCreatorsLoseNoHold(t *testing.T) {
	dir := t.TempDir()
	var creators []*proctest.Child
	for range 4 {
		creators = append(creators, proctest.Start(t, "creator"))
	}
	for round := range 20 {
		path := filepath.Join(dir, fmt.Sprint(round))
		for _, c := range creators {
			c.Tell(path)
		}
		for _, c := range creators {
			c.Expect("<nil>")
		}
		table := proctest.Must(OpenReadOnly(path))
		status := proctest.Must(table.Status())[0]
		require.Equal(t, rwulock.State(4), status.State)
		require.Len(t, status.Holders, 4)
		require.NoError(t, table.Close())
	}
}

func TestBadDefinitionsCreateNothing(t *testing.T) {
	one := func(g Group) Config { return Config{Groups: []Group{g}} }
	for cause, c := range map[string]Config{
		"needs a name":    one(Group{Name: strings.Repeat("x", 65)}),
		"has -1 locks":    one(Group{Name: "g", Locks: -1}),
		"1048577 locks":   one(Group{Name: "g", Locks: 1<<20 + 1}),
		"unknown order":   one(Group{Name: "g", Order: 2}),
		"cannot be fair":  one(Group{Name: "g", Order: Fair, Outsiders: true}),
		"only a side":     one(Group{Name: "g", Offset: 8}),
		"defined twice":   {Groups: []Group{{Name: "g"}, {Name: "g"}}},
		"up to 65536 are": {Groups: []Group{{Name: "g"}}, Owners: 65537},
	} {
		path := filepath.Join(t.TempDir(), "locks")
		_, err := Create(bg, path, c)
		require.ErrorIs(t, err, ErrConfig, cause)
		require.ErrorContains(t, err, cause)
		require.NoFileExists(t, path)
	}
}

func closedTable(t *testing.T) []byte {
	t.Helper()
	f := newFixture(t, testConfig)
	require.NoError(t, f.Close())
	return proctest.Must(os.ReadFile(f.path))
}

func fileWith(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, content, 0o600))
	return path
}

func TestRefusalsChangeNothing(t *testing.T) {
	good := closedTable(t)
	flipped := func(at int) []byte { b := slices.Clone(good); b[at] ^= 2; return b }
	other := Config{Groups: slices.Clone(testConfig.Groups)}
	other.Groups[1].Order = Barging
	for name, c := range map[string]struct {
		content []byte
		config  Config
		want    error
	}{
		"text":                {[]byte("hello\n"), testConfig, ErrNotTable},
		"zeros":               {make([]byte, 8192), testConfig, ErrNotTable},
		"newer":               {slices.Concat(good[:8], []byte{4}, good[9:]), testConfig, ErrVersion},
		"group count":         {flipped(15), testConfig, ErrDamaged},
		"group name":          {flipped(groupsAt), testConfig, ErrDamaged},
		"cut in header":       {good[:20], testConfig, ErrDamaged},
		"cut in groups":       {good[:groupsAt+10], testConfig, ErrDamaged},
		"cut at end":          {good[:len(good)-1], testConfig, ErrDamaged},
		"other order":         {good, other, ErrMismatch},
		"one more, one other": {good, Config{Groups: append([]Group{{Name: "new"}}, other.Groups...)}, ErrMismatch},
	} {
		path := fileWith(t, c.content)
		_, err := Create(bg, path, c.config)
		require.ErrorIs(t, err, c.want, name)
		require.ErrorContains(t, err, path, name)
		require.Equal(t, c.content, proctest.Must(os.ReadFile(path)), name)
	}
	_, err := Open(bg, filepath.Join(t.TempDir(), "missing"))
	require.ErrorIs(t, err, os.ErrNotExist)
}

func TestWhatAKilledCreatorLeftIsCreatedAgain(t *testing.T) {
	half := closedTable(t)
	copy(half, "SEGLOCK?")
	for _, content := range [][]byte{nil, half[:28], half} {
		path := fileWith(t, content)
		_, err := Open(bg, path)
		require.Error(t, err)
		table := proctest.Must(Create(bg, path, Config{Groups: []Group{{Name: "new"}}}))
		require.Equal(t, Config{Groups: []Group{{Name: "new", Locks: 1}}, Owners: 4096}, table.Config())
		require.NoError(t, table.Close())
	}
}

// Whatever the changing parts hold, a table opens or is refused, and can be looked at.
func FuzzChangingParts(f *testing.F) {
	const blocksAt = groupsAt + 3*(groupSize+64) + 12*64 + 64
	const namesAt = blocksAt + 16*4096 + 64
	for _, junk := range [][]byte{bytes.Repeat([]byte{0xff}, 8000), bytes.Repeat([]byte{0x55, 0, 0, 0, 1}, 1500), {2}} {
		for _, at := range []uint32{sharedAt, 128, groupsAt + 3*groupSize, blocksAt, namesAt, namesAt + 1792*64} {
			f.Add(at, junk)
		}
	}
	f.Fuzz(func(t *testing.T, at uint32, junk []byte) {
		f := newFixture(t, testConfig)
		require.NoError(t, f.Do(bg, rwulock.Read, []string{"a"}, noWork))
		require.NoError(t, f.Close())
		file := proctest.Must(offheap.Open(f.path))
		copy(file.Bytes()[at%uint32(len(file.Bytes())):], junk)
		require.NoError(t, file.Close())
		for _, open := range []func() (*Table, error){
			func() (*Table, error) { return OpenReadOnly(f.path) },
			func() (*Table, error) { return Open(bg, f.path) },
		} {
			if table, err := open(); err == nil {
				_, err = table.Status()
				require.NoError(t, err)
				if h, ok, _ := table.TryLock(rwulock.Write, "a", "b"); ok {
					require.NoError(t, h.Unlock())
				}
				require.NoError(t, table.Close())
			}
		}
	})
}

func TestSideTable(t *testing.T) {
	foreign := fileWith(t, bytes.Repeat([]byte{0, 0, 0, 0, 0, 0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8}, 8))
	before := proctest.Must(os.ReadFile(foreign))
	c := Config{Owners: 4, Groups: []Group{{Name: "g", Locks: 7, Offset: 16, Stride: 16}}}
	name := foreign
	if runtime.GOOS != "windows" {
		name = filepath.Join(t.TempDir(), "link")
		require.NoError(t, os.Symlink(foreign, name))
	}
	table := proctest.Must(Beside(bg, name, c))
	side := proctest.Must(SidePath(foreign))
	require.FileExists(t, side)

	dead := proctest.Start(t, "puppet", side, "g", "6")
	dead.Expect("ready")
	do(t, dead, "read")
	require.EqualValues(t, 1, proctest.Must(os.ReadFile(foreign))[112])
	dead.Kill()
	proctest.Until(t, "the read is undone unasked", func() bool { return bytes.Equal(before, proctest.Must(os.ReadFile(foreign))) })

	c.Groups[0].Locks = 8
	_, err := Beside(bg, foreign, c)
	require.ErrorIs(t, err, offheap.ErrShortFile)
	c.Groups[0].Locks = 2
	_, err = Beside(bg, foreign, c)
	require.ErrorIs(t, err, ErrMismatch)
	_, err = Beside(bg, foreign, Config{Groups: []Group{{Name: "a"}, {Name: "b"}}})
	require.ErrorContains(t, err, "same word")
	require.NoError(t, table.Close())

	if runtime.GOOS != "windows" { // which does not replace a file that is still mapped
		require.NoError(t, os.Rename(fileWith(t, before), foreign))
		table = proctest.Must(Beside(bg, foreign, c))
		require.Equal(t, 2, table.Config().Groups[0].Locks)
		require.NoError(t, table.Close())
	}
}
