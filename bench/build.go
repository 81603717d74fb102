package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
)

// A language is what a worker is written in.
type language string

const (
	langGo   language = "Go"
	langC    language = "C"
	langJava language = "Java"
)

// command returns the command that starts a worker in dir, and builds it first if need be.
func (l language) command(ctx context.Context, dir, goWorker string) (*exec.Cmd, error) {
	switch l {
	case langC:
		const peer = "target/c-peer"
		err := build(ctx, peer, "peers/c", "cc", "-O2", "-Wall", "-pthread", "-o", peer, "peers/c/peer.c")
		return exec.CommandContext(ctx, peer, dir), err
	case langJava:
		const classpath = "peers/java/target/classpath"
		err := build(ctx, classpath, "peers/java", "mvn", "-q", "-B", "-f", "peers/java", "compile", "dependency:build-classpath")
		if err != nil {
			return nil, err
		}
		jars, err := os.ReadFile(classpath)
		return exec.CommandContext(ctx, "java", "@../fixtures/jvm.flags",
			"-Xbatch",          // compile at once, not in the background of a later round
			"-XX:+UseSerialGC", // the cheapest barriers, and no threads of its own
			"-Xms256m", "-Xmx1g", "-XX:+PerfDisableSharedMem",
			"-Ddir="+dir, "-cp", "peers/java/target/classes:"+string(jars), "bench.Peer"), err
	}
	self, err := os.Executable()
	cmd := exec.CommandContext(ctx, cmp.Or(goWorker, self))
	cmd.Env = append(os.Environ(), workerEnv+"="+dir,
		fmt.Sprint("GOMAXPROCS=", runtime.GOMAXPROCS(0))) // or it would follow the pinning
	return cmd, err
}

// commandPath lies beside the agent's jar, where that looks for it.
const commandPath = "../agent/target/seglock"

func buildCommand(ctx context.Context) error {
	cmd := exec.CommandContext(ctx, "go", "build", "-C", "..", "-buildvcs=false", "-o", filepath.Join("bench", commandPath), "./cmd/seglock")
	cmd.Stderr, cmd.Env = os.Stderr, append(os.Environ(), "CGO_ENABLED=0")
	return cmd.Run()
}

// addAgent gives a JVM the agent, with its watcher.
func addAgent(ctx context.Context, java *exec.Cmd) error {
	const jar = "../agent/target/seglock-agent.jar"
	java.Args = slices.Insert(java.Args, 1, "-javaagent:"+jar)
	return errors.Join(build(ctx, jar, "../agent", "mvn", "-q", "-B", "-f", "../agent", "package"), buildCommand(ctx))
}

// build runs a command unless its product is newer than every file under sources.
func build(ctx context.Context, product, sources string, command ...string) error {
	made, err := os.Stat(product)
	stale := err != nil
	err = filepath.Walk(sources, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && info.Name() == "target" {
			return filepath.SkipDir
		}
		stale = stale || err != nil || info.ModTime().After(made.ModTime())
		return err
	})
	if err != nil {
		return fmt.Errorf("%w (run this in its own directory: go run -C bench .)", err)
	}
	if !stale {
		return nil
	}
	fmt.Fprintln(os.Stderr, "building", sources)
	if err := os.RemoveAll(product); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(product), 0o755); err != nil {
		return err
	}
	if out, err := exec.CommandContext(ctx, command[0], command[1:]...).CombinedOutput(); err != nil {
		return fmt.Errorf("building %s (-peers can leave it out): %w\n%s", sources, err, out)
	}
	return nil
}
