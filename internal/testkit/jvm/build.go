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
	target := filepath.Join(fixtures, "target", version)
	classPath = filepath.Join(target, "classes") + string(filepath.ListSeparator) + filepath.Join(target, "dependency", "*")
	return classPath, maven(ctx, fixtures, target, "-Dchronicle.version="+version, "compile")
}

// BuildAgent is Build for the agent. It returns the path of its jar, beside which it puts the command.
func BuildAgent(ctx context.Context) (jar string, err error) {
	fixtures, err := Fixtures()
	if err != nil {
		return "", err
	}
	root := filepath.Dir(fixtures)
	target := filepath.Join(root, "agent", "target")
	if err := maven(ctx, filepath.Dir(target), target, "package"); err != nil {
		return "", err
	}
	build := exec.CommandContext(ctx, "go", "build", "-buildvcs=false", "-o", target, "./cmd/seglock")
	build.Dir, build.Env = root, append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("jvm: building the command: %w\n%s", err, out)
	}
	return filepath.Join(target, "seglock-agent.jar"), nil
}

// maven builds a project, unless its target has been built from the present sources.
func maven(ctx context.Context, project, target string, args ...string) error {
	want, err := digest(os.DirFS(project))
	if err != nil {
		return err
	}
	stamp := filepath.Join(target, "sources.sha256")
	fresh := func() bool {
		got, _ := os.ReadFile(stamp) // unreadable is stale
		return bytes.Equal(got, want)
	}
	if fresh() {
		return nil
	}

	// One lock for all builds, since Maven's local repository is shared too.
	shared := filepath.Join(filepath.Dir(project), "fixtures", "target")
	if err := os.MkdirAll(shared, 0o777); err != nil {
		return err
	}
	turn := flock.New(filepath.Join(shared, "build.lock"))
	if _, err := turn.TryLockContext(ctx, 50*time.Millisecond); err != nil {
		return fmt.Errorf("jvm: waiting for another build: %w", err)
	}
	defer turn.Close()
	if fresh() {
		return nil
	}
	if err := os.RemoveAll(stamp); err != nil {
		return err
	}
	mvn := exec.CommandContext(ctx, "mvn", append([]string{"--batch-mode", "--quiet"}, args...)...)
	mvn.Dir = project
	mvn.Env = append(os.Environ(), "MAVEN_OPTS=-XX:TieredStopAtLevel=1 "+os.Getenv("MAVEN_OPTS"))
	if out, err := mvn.CombinedOutput(); err != nil {
		return fmt.Errorf("jvm: building %s needs Maven and JDK 17 or later: %w\n%s", filepath.Base(project), err, out)
	}
	return os.WriteFile(stamp, want, 0o666)
}

// digest sums up everything that the build depends on.
func digest(project fs.FS) ([]byte, error) {
	sources, err := fs.Glob(project, "src/main/java/seglock/*/*.java")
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
