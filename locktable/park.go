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
	alarm     time.Duration // when the listener wakes at the latest
}

type parked struct {
	nudged chan struct{}
	at     int // in parking.others
	until  time.Duration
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
	o.parked.until = t.sys.now() + d
	over := func() bool { return o.due(t.sys.now()) || ctx.Err() != nil || t.gate.Closed() }
	p.Lock()
	defer p.Unlock()
	for p.listening && !over() {
		o.parked.at, p.others = len(p.others), append(p.others, o)
		if o.parked.until < p.alarm {
			t.ring(t.bell(t.id))
		}
		p.Unlock()
		select {
		case <-o.parked.nudged:
		case <-ctx.Done():
		}
		p.Lock()
		last := p.others[len(p.others)-1]
		p.others[o.parked.at], last.parked.at = last, o.parked.at
		p.others = p.others[:len(p.others)-1]
	}
	if p.listening {
		return
	}
	p.listening = true
	t.listen(ctx, o, over)
	p.listening = false
	if n := len(p.others); n > 0 {
		p.others[n-1].nudge() // to listen next
	}
}

func (o *Owner) due(now time.Duration) bool { return o.slot.woken.Load() != 0 || now >= o.parked.until }

// listen sleeps on the bell until its own sleep is over. Meanwhile it keeps the
// time for the others, and watches for the dead. It is entered and left with the
// parking locked.
func (t *Table) listen(ctx context.Context, o *Owner, over func() bool) {
	p, bell := &t.parking, t.bell(t.id)
	p.Unlock()
	defer p.Lock()
	if ctx.Done() != nil {
		defer context.AfterFunc(ctx, func() { t.ring(bell); t.gate.KeepAlive() })()
	}
	for company := t.crowded.Load(); !over(); company = false {
		t.inquest()
		// A waker raises a flag and then reads the bell. This does the opposite, so
		// one of the two sees the other.
		v := bell.Or(1) | 1
		now := t.sys.now()
		alarm := min(o.parked.until, now-now%beat+beat)
		if t.unfinished.Load() {
			alarm = min(alarm, now+retryInterval)
		}
		alarm, nudged := p.serve(now, alarm)
		if company || nudged {
			// Goroutines queued behind this one would have to wait for the runtime to
			// notice that its thread is blocked.
			runtime.Gosched()
		}
		if !over() {
			t.sys.sleep(bell, v, alarm-now, now-o.waiter.began)
		}
	}
}

// serve nudges the sleepers that are due, and brings alarm forward for the rest.
func (p *parking) serve(now, alarm time.Duration) (_ time.Duration, nudged bool) {
	p.Lock()
	defer p.Unlock()
	for _, o := range p.others {
		if o.due(now) {
			o.nudge()
			nudged = true
		} else {
			alarm = min(alarm, o.parked.until)
		}
	}
	p.alarm = alarm
	return alarm, nudged
}
