package wait

import (
	"container/list"
	"sync"
	"sync/atomic"
	"time"

	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/word"
)

// The goroutines of one process that want the same mode of the same word stand
// in a line. Only its head polls and only its head registers, so a thousand
// waiters cost what one does.
type line struct {
	places list.List

	// A line of writers would keep the wait count above zero for ever, and so shut
	// readers out. After it has served writers back to back for a spell, the next
	// head leaves the lock alone for a part of that time.
	spellBegan, lastServed time.Duration
}

const (
	spell     = time.Millisecond
	pausePart = 16
)

type lineKey struct {
	word *word.Word
	op   *word.Op
}

type stripe struct {
	sync.Mutex
	lines    map[lineKey]*line
	standing atomic.Int32
	// The line that emptied last. Two writers that alternate empty theirs for an
	// instant each time, and their spell has to survive that.
	emptied   *line
	emptiedAt uintptr
	_         [64]byte
}

var stripes [64]stripe

func (k lineKey) stripe() *stripe {
	return &stripes[uint64(k.word.Addr())*0x9e3779b97f4a7c15>>58]
}

// busy reports whether anyone stands in k's line.
func busy(k lineKey) bool {
	s := k.stripe()
	if s.standing.Load() == 0 {
		return false
	}
	s.Lock()
	defer s.Unlock()
	return s.lines[k] != nil
}

type place struct {
	key      lineKey
	line     *line
	at       *list.Element
	lined    bool          // a writer that came while another stood in line
	promoted chan struct{} // closed on reaching the head; nil for who joined there
	pause    time.Duration // set by then
}

func join(k lineKey, lined bool) *place {
	s := k.stripe()
	s.Lock()
	defer s.Unlock()
	l := s.lines[k]
	p := &place{key: k, lined: lined || l != nil && k.op == &word.WriteLock}
	if l != nil {
		p.promoted = make(chan struct{})
	} else {
		l = new(line)
		if p.lined && s.emptiedAt == k.word.Addr() {
			l, s.emptiedAt = s.emptied, 0
			p.pause = l.pauseDue()
		}
		if s.lines == nil {
			s.lines = map[lineKey]*line{}
		}
		s.lines[k] = l
	}
	p.line, p.at = l, l.places.PushBack(p)
	s.standing.Add(1)
	return p
}

func (p *place) leave() {
	s, l := p.key.stripe(), p.line
	s.Lock()
	defer s.Unlock()
	wasHead := l.places.Front() == p.at
	l.places.Remove(p.at)
	s.standing.Add(-1)
	if wasHead && p.lined {
		l.lastServed = clock.Now()
		if l.spellBegan == 0 || p.pause > 0 {
			l.spellBegan = l.lastServed
		}
	}
	switch first := l.places.Front(); {
	case first == nil:
		delete(s.lines, p.key)
		if p.lined {
			s.emptied, s.emptiedAt = l, p.key.word.Addr()
		}
	case wasHead:
		next := first.Value.(*place)
		next.pause = l.pauseDue()
		close(next.promoted)
	}
}

func (l *line) pauseDue() time.Duration {
	if served := l.lastServed - l.spellBegan; served >= spell {
		return min(served/pausePart, longestOffer)
	}
	return 0
}
