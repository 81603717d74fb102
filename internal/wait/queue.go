package wait

import (
	"sync"
	"time"

	"github.com/seglock/seglock/internal/word"
)

// The goroutines of one process that sleep for the same mode of the same word form
// a queue. Only its head polls and only its head registers, so a thousand waiters
// cost what one does.
type queue struct {
	head    chan struct{} // its one slot is the head's; a channel serves senders in order
	members int
}

type queueKey struct {
	word *word.Word
	op   *word.Op
}

type bucket struct {
	sync.Mutex
	queues map[queueKey]*queue
	_      [48]byte // fills the cache line
}

var buckets [64]bucket

func (k queueKey) lock() *bucket {
	b := &buckets[uint64(k.word.Addr())*0x9e3779b97f4a7c15>>58]
	b.Lock()
	return b
}

func (k queueKey) occupied() bool {
	b := k.lock()
	defer b.Unlock()
	return b.queues[k] != nil
}

func (k queueKey) join() (q *queue, alone bool) {
	b := k.lock()
	defer b.Unlock()
	if b.queues == nil {
		b.queues = map[queueKey]*queue{}
	}
	if q = b.queues[k]; q == nil {
		q = &queue{head: make(chan struct{}, 1)}
		q.head <- struct{}{}
		b.queues[k] = q
	}
	q.members++
	return q, q.members == 1
}

func (k queueKey) leave(q *queue) {
	b := k.lock()
	defer b.Unlock()
	if q.members--; q.members == 0 {
		delete(b.queues, k)
	}
}

// pollInTurn polls once the waiter has reached the head of its queue.
func (w *waiter) pollInTurn(k queueKey) error {
	q, head := k.join()
	defer k.leave(q)
	for !head {
		w.withdraw()
		tick := time.NewTimer(w.timer.Left())
		select {
		case q.head <- struct{}{}:
			head, w.queued = true, true
		case <-w.Gate.Done():
			return closedError(w.op)
		case <-w.ctx.Done():
		case <-tick.C:
		}
		if tick.Stop(); !head {
			if err := w.timer.Next(); err != nil {
				return w.expire(err)
			}
		}
	}
	defer func() { <-q.head }()
	return w.poll()
}
