// Demo starts real Chronicle Map in a JVM, and has it and this process increment
// the same counters of one map, under the same segment locks. It then checks, from
// both sides, that no update was lost. Last it kills the JVM in the middle of a write, and
// the agent has the map heal.
//
// Run it inside a clone, with JDK 17 or later and Maven installed:
//
//	go run ./examples/demo
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"os"
	"os/signal"
	"path/filepath"
	"time"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/testkit/jvm"
)

const counters, segments = 8, 2

func main() {
	duration := flag.Duration("for", 2*time.Second, "how long both sides run")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if err := run(ctx, os.Stdout, *duration); err != nil {
		log.SetFlags(0)
		log.Fatal("demo: ", err)
	}
}

func run(ctx context.Context, out io.Writer, duration time.Duration) error {
	dir, err := os.MkdirTemp("", "seglock-demo")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "counters.cm3")

	fmt.Fprintf(out, "Starting Chronicle Map %s in a JVM with the agent (the first run builds both with Maven)...\n", jvm.Current)
	agent, err := jvm.BuildAgent(ctx)
	if err != nil {
		return err
	}
	java, err := jvm.Launch(ctx, jvm.Current, "-XX:TieredStopAtLevel=4", "-javaagent:"+agent)
	if err != nil {
		return err
	}
	defer java.Kill()
	if _, err := java.Call("open", path, "checksums=true", fmt.Sprint("segments=", segments)); err != nil {
		return err
	}
	for key := range counters {
		if _, err := java.Call("put", key, 0); err != nil {
			return err
		}
	}
	m, err := compat.OpenTracked(ctx, path)
	if err != nil {
		return err
	}
	defer m.Close()
	fmt.Fprintf(out, "Both sides increment %d counters in %d segments of one file for %v.\n\n", counters, segments, duration)

	if _, err := java.Call("start", "worker", "increment", counters, 0, 1); err != nil {
		return err
	}
	byGo, interleaved, err := increment(ctx, m, duration)
	if err != nil {
		return err
	}
	reply, err := java.Call("stop", "worker")
	if err != nil {
		return err
	}
	byJava := reply.Int("")
	fmt.Fprintf(out, "Java (pid %d) made %d increments.\n", java.Pid(), byJava)
	fmt.Fprintf(out, "Go (pid %d) made %d increments, %d of them on a value that Java wrote last.\n", os.Getpid(), byGo, interleaved)

	javaSees, javaErr := sumInJava(java)
	goSees, goErr := sumInGo(ctx, m)
	if err := errors.Join(javaErr, goErr); err != nil {
		return err
	}
	want := byJava + byGo
	fmt.Fprintf(out, "The counters should add up to %d. Java reads %d, Go reads %d.\n\n", want, javaSees, goSees)
	if javaSees != want || goSees != want {
		return errors.New("updates were lost")
	}
	fmt.Fprintln(out, "No update was lost, and Java accepts every entry's checksum.")
	return killAndHeal(ctx, out, java, m, path)
}

// killAndHeal repairs nothing: the watcher that the JVM's agent has started does.
func killAndHeal(ctx context.Context, out io.Writer, java *jvm.Process, m *compat.Map, path string) error {
	_, err1 := java.Call("lock", 0, "write", "lock")
	_, err2 := java.Call("replace", 0, -1)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	fmt.Fprintln(out, "\nJava now has a segment's write lock, and has half written counter 0. It gets kill -9.")
	began := time.Now()
	java.Kill()
	key := compat.AppendLong(nil, 0)
	if _, err := m.Get(ctx, key, nil); !errors.Is(err, compat.ErrNotFound) {
		return errors.Join(errors.New("the half written entry was not removed"), err)
	}
	if err := m.Put(ctx, key, key); err != nil {
		return err
	}
	fmt.Fprintf(out, "Go's next put to that segment went through after %v. The half written entry was set aside.\n", time.Since(began).Round(time.Millisecond))
	v, err := compat.Verify(ctx, path, compat.VerifyOptions{})
	if err != nil || len(v.Faults) > 0 {
		return errors.Join(errors.New("the map is not sound"), err)
	}
	fmt.Fprintln(out, "The map has healed by itself, and verifies clean.")
	return nil
}

// increment adds one to random counters, until the time is up and it has met the
// other side at least once.
func increment(ctx context.Context, m *compat.Map, duration time.Duration) (made, interleaved int64, err error) {
	var last [counters]int64
	for end := time.Now().Add(duration); time.Now().Before(end) || interleaved == 0; made++ {
		key := rand.Int64N(counters)
		err := m.Modify(ctx, compat.AppendLong(nil, key), func(value []byte) error {
			n, err := compat.ParseLong(value)
			if n != last[key] {
				interleaved++
			}
			last[key] = n + 1
			compat.AppendLong(value[:0], n+1)
			return err
		})
		if err := errors.Join(err, ctx.Err()); err != nil {
			return 0, 0, err
		}
	}
	return made, interleaved, nil
}

func sumInGo(ctx context.Context, m *compat.Map) (sum int64, err error) {
	for e, err := range m.All(ctx) {
		if err != nil {
			return 0, err
		}
		n, err := compat.ParseLong(e.Value)
		if err != nil {
			return 0, err
		}
		sum += n
	}
	return sum, nil
}

func sumInJava(java *jvm.Process) (sum int64, err error) {
	if _, err := java.Call("verify"); err != nil {
		return 0, err
	}
	for key := range counters {
		reply, err := java.Call("get", key)
		if err != nil {
			return 0, err
		}
		sum += reply.Int("")
	}
	return sum, nil
}
