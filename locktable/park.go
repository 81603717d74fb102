package locktable

import (
	"context"
	"runtime"
	"sync"
	"time"

	"github.com/seglock/seglock/internal/atom"
)

// A futex wait takes a whole thread, so only one of a table's sleeping goroutines,
// the listener, is ever in one. It sleeps on the process's bell, and passes
// wake-ups on to the others, who sleep on channels. A lone waiter is its own
// listener, so its wake-up takes a single hop.
type parking struct {
	sync.Mutex
	listening bool
	others    []*Owner
}

type parked struct {
	nudged chan struct{}
	at     int // in parking.others
}

func (o *Owner) nudge() {
	select {
	case o.parked.nudged <- struct{}{}:
	default:
	}
}

// wake makes the owner of s look at its lock again.
func (t *Table) wake(s *slot) {
	if s.woken.Load() == 0 {
		s.woken.Store(1)
		t.ring(t.bell(s.process.Load()))
	}
}

// ring makes a system call only if a listener may be asleep.
func (t *Table) ring(bell *atom.Uint32) {
	for {
		if v := bell.Load(); v&1 == 0 {
			return
		} else if bell.CompareAndSwap(v, v+1) {
			t.sys.wake(bell)
			return
		}
	}
}

// park sleeps until o is woken, d has passed, or its wait has to end.
func (t *Table) park(ctx context.Context, o *Owner, d time.Duration) {
	p := &t.parking
	began := t.sys.now()
	left := func() time.Duration {
		if o.slot.woken.Load() != 0 || ctx.Err() != nil || t.gate.Closed() {
			return 0
		}
		return d - (t.sys.now() - began)
	}
	p.Lock()
	for p.listening && left() > 0 {
		o.parked.at, p.others = len(p.others), append(p.others, o)
		p.Unlock()
		timer := time.NewTimer(left())
		select {
		case <-o.parked.nudged:
		case <-timer.C:
		case <-ctx.Done():
		case <-t.gate.Done():
		}
		timer.Stop()
		p.Lock()
		last := p.others[len(p.others)-1]
		p.others[o.parked.at], last.parked.at = last, o.parked.at
		p.others = p.others[:len(p.others)-1]
	}
	if !p.listening {
		p.listening = true
		p.Unlock()
		t.listen(ctx, left, t.sys.now()-o.waiter.began)
		p.Lock()
		p.listening = false
		if n := len(p.others); n > 0 {
			p.others[n-1].nudge() // to listen next
		}
	}
	p.Unlock()
}

// listen sleeps on the bell while left is positive, and watches for the dead.
func (t *Table) listen(ctx context.Context, left func() time.Duration, waited time.Duration) {
	bell := t.bell(t.id)
	if ctx.Done() != nil {
		defer context.AfterFunc(ctx, func() { t.ring(bell); t.gate.KeepAlive() })()
	}
	for began := t.sys.now(); left() > 0; {
		t.inquest()
		// A waker raises a flag and then reads the bell. This does the opposite, so
		// one of the two sees the other.
		v := bell.Or(1) | 1
		t.nudgeWoken()
		if t.crowded.Load() {
			// Goroutines queued behind this one would wait for the runtime to notice
			// that its thread is blocked.
			runtime.Gosched()
		}
		if d := left(); d > 0 {
			now := t.sys.now()
			t.sys.sleep(bell, v, min(d, max(time.Duration(t.nextInquest.Load())-now, retryInterval)), waited+now-began)
		}
	}
}

func (t *Table) nudgeWoken() {
	p := &t.parking
	p.Lock()
	defer p.Unlock()
	for _, o := range p.others {
		if o.slot.woken.Load() != 0 {
			o.nudge()
		}
	}
}
