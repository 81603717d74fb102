// Java shares a lock with a JVM in a file of their own, with no Chronicle Map in
// it: the lock at offset 0, and a counter at offset 8 that both increment.
// Counter.java is all of the Java side.
//
// Run it inside a clone, with JDK 17 or later and Maven installed:
//
//	go run ./examples/java
package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"

	"github.com/seglock/seglock/internal/testkit/jvm"
	"github.com/seglock/seglock/offheap"
)

const byJava = 500_000

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		log.SetFlags(0)
		log.Fatal("java: ", err)
	}
}

func run(ctx context.Context, out io.Writer) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	dir, err := os.MkdirTemp("", "seglock-java")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "counter")

	f, err := offheap.Create(path, 16)
	if err != nil {
		return err
	}
	defer f.Close()
	lock, err := f.LockAt(0)
	if err != nil {
		return err
	}
	counter := f.Bytes()[8:]

	java, err := javaCounter(ctx, path)
	if err != nil {
		return err
	}
	ended := make(chan error, 1)
	go func() { ended <- java.Run() }()

	var byGo uint64
	for ; len(ended) == 0; byGo++ {
		err := lock.Write(ctx, func() error {
			binary.LittleEndian.PutUint64(counter, binary.LittleEndian.Uint64(counter)+1)
			return nil
		})
		if err != nil {
			return err
		}
	}
	if err := <-ended; err != nil {
		return err
	}

	total := binary.LittleEndian.Uint64(counter)
	if total != byJava+byGo {
		return fmt.Errorf("the counter is %d after %d increments", total, byJava+byGo)
	}
	fmt.Fprintf(out, "Java added %d and Go %d. The counter is %d: no update was lost.\n", byJava, byGo, total)
	return nil
}

// javaCounter prepares Counter.java, with the Chronicle Map that this project's
// tests use. Your own build would supply the class path.
func javaCounter(ctx context.Context, path string) (*exec.Cmd, error) {
	classPath, err := jvm.Build(ctx, jvm.Current)
	if err != nil {
		return nil, err
	}
	fixtures, err := jvm.Fixtures()
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, "java", "@fixtures/jvm.flags", "-Dslf4j.internal.verbosity=ERROR",
		"-cp", classPath, "examples/java/Counter.java", path, strconv.Itoa(byJava))
	cmd.Dir, cmd.Stderr = filepath.Dir(fixtures), os.Stderr
	return cmd, nil
}
