package jvm

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"
)

// Current is the release of Chronicle Map that the project is judged by.
const Current = "2026.1"

// Versions returns every release that the peer is tested with.
func Versions() []string { return []string{Current, "3.27ea2", "3.20.84"} }

// Fixtures returns the folder of the peer's Maven project. The working
// directory must lie inside a clone.
func Fixtures() (string, error) {
	dir, err := os.Getwd()
	if err != nil {
		return "", err
	}
	for {
		fixtures := filepath.Join(dir, "fixtures")
		if _, err := os.Stat(filepath.Join(fixtures, "jvm.flags")); err == nil {
			return fixtures, nil
		}
		if filepath.Dir(dir) == dir {
			return "", errors.New("jvm: no fixtures folder above the working directory: run this inside a clone of seglock")
		}
		dir = filepath.Dir(dir)
	}
}

// Build compiles the peer against a release of Chronicle Map, unless that has
// been done for the present sources, and returns the class path of both.
// Processes that call it at once take turns.
func Build(ctx context.Context, version string) (classPath string, err error) {
	fixtures, err := Fixtures()
	if err != nil {
		return "", err
	}
	want, err := digest(os.DirFS(fixtures))
	if err != nil {
		return "", err
	}
	target := filepath.Join(fixtures, "target", version)
	stamp := filepath.Join(target, "sources.sha256")
	classPath = filepath.Join(target, "classes") + string(filepath.ListSeparator) + filepath.Join(target, "dependency", "*")
	fresh := func() bool {
		got, _ := os.ReadFile(stamp) // unreadable is stale
		return bytes.Equal(got, want)
	}
	if fresh() {
		return classPath, nil
	}

	// One lock for all releases, since Maven's local repository is shared too.
	if err := os.MkdirAll(filepath.Dir(target), 0o777); err != nil {
		return "", err
	}
	turn := flock.New(filepath.Join(filepath.Dir(target), "build.lock"))
	if _, err := turn.TryLockContext(ctx, 50*time.Millisecond); err != nil {
		return "", fmt.Errorf("jvm: waiting for another build of the peer: %w", err)
	}
	defer turn.Close()
	if fresh() {
		return classPath, nil
	}
	if err := os.RemoveAll(stamp); err != nil {
		return "", err
	}
	mvn := exec.CommandContext(ctx, "mvn", "--batch-mode", "--quiet", "-Dchronicle.version="+version, "compile")
	mvn.Dir = fixtures
	mvn.Env = append(os.Environ(), "MAVEN_OPTS=-XX:TieredStopAtLevel=1 "+os.Getenv("MAVEN_OPTS"))
	if out, err := mvn.CombinedOutput(); err != nil {
		return "", fmt.Errorf("jvm: building the peer needs Maven and JDK 17 or later: %w\n%s", err, out)
	}
	return classPath, os.WriteFile(stamp, want, 0o666)
}

// digest sums up everything that the build depends on.
func digest(project fs.FS) ([]byte, error) {
	sources, err := fs.Glob(project, "src/main/java/seglock/peer/*.java")
	if err != nil {
		return nil, err
	}
	sum := sha256.New()
	for _, name := range append(sources, "pom.xml") {
		text, err := fs.ReadFile(project, name)
		if err != nil {
			return nil, err
		}
		fmt.Fprintf(sum, "%s %q\n", name, text)
	}
	return fmt.Appendf(nil, "%x\n", sum.Sum(nil)), nil
}
