package jvm

import (
	"context"
	"sync"
	"testing"
)

// idle has the peers that no test is using, by release. Each ends with its standard input.
var idle = struct {
	sync.Mutex
	peers map[string][]*Process
}{peers: map[string][]*Process{}}

// Borrow is [Start], but takes a peer that an earlier test has finished with, which saves
// the seconds that a JVM needs for its first map. The test may kill it. Otherwise it must
// join what it starts, and close the contexts of those threads.
func Borrow(t testing.TB) *Peer {
	t.Helper()
	return BorrowVersion(t, Current)
}

// BorrowVersion is [Borrow] for any of the [Versions].
func BorrowVersion(t testing.TB, version string) *Peer {
	t.Helper()
	Require(t)
	p := takeIdle(version)
	if p == nil {
		var err error
		if p, err = Launch(context.Background(), version); err != nil {
			t.Fatal(err)
		}
	}
	t.Cleanup(func() {
		if t.Failed() { // it may be in any state
			p.Kill()
		} else if _, err := p.Call("close"); err != nil {
			p.Kill()
		} else {
			idle.Lock()
			defer idle.Unlock()
			idle.peers[version] = append(idle.peers[version], p)
		}
	})
	return &Peer{p, t}
}

func takeIdle(version string) (p *Process) {
	idle.Lock()
	defer idle.Unlock()
	if peers := idle.peers[version]; len(peers) > 0 {
		p, idle.peers[version] = peers[0], peers[1:]
	}
	return p
}
