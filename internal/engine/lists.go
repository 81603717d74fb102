package engine

import (
	"container/list"
	"slices"

	"github.com/seglock/seglock/internal/atom"
	"github.com/seglock/seglock/internal/clock"
	"github.com/seglock/seglock/internal/word"
)

// A process's own side of the queues. Its waiters stand in a list for each lock and
// kind, so a thousand of them cost the other processes what one does.

type lists struct {
	mu        atom.Mutex
	byBucket  [placeBuckets][]*waitList
	count     int
	listening bool
}

func (all *lists) find(key listKey) *waitList {
	for _, wl := range all.byBucket[key.id%placeBuckets] {
		if wl.key == key {
			return wl
		}
	}
	return nil
}

func (all *lists) each(visit func(*waitList)) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, bucket := range &all.byBucket {
		for _, wl := range bucket {
			visit(wl)
		}
	}
}

type listKey struct {
	id   uint32
	kind kind
}

type waitList struct {
	key     listKey
	entries list.List
	slot    *atom.Uint64 // has the place of the first entry
}

// An entry is a waiter in its list.
type entry struct {
	list   *waitList
	at     *list.Element
	place  place
	record Hold // lists it in Status, and has its registration
	// wakeUp is nil in a synctest bubble, which can share no channel and no listener with
	// the outside. The waiter then polls.
	wakeUp chan struct{}
	leads  atom.Uint32 // 1 once it is the first of its list
}

func (e *entry) wake() {
	select {
	case e.wakeUp <- struct{}{}:
	default:
	}
}

func (wl *waitList) first() *entry { return wl.entries.Front().Value.(*entry) }

func (wl *waitList) wakeEach() {
	for at := wl.entries.Front(); at != nil; at = at.Next() {
		at.Value.(*entry).wake()
	}
}

// awake returns the place of an entry that has yet to look at the lock. A watcher's is
// woken only for a reason, which holds for its whole list.
func (e *entry) awake() uint64 {
	if e.place.kind().watches() {
		return uint64(e.place)
	}
	return uint64(e.place | woken)
}

// enqueue puts a waiter at the end of its list. The caller has called enter.
func (l Lock) enqueue(k kind) (*entry, error) {
	t := l.group.table
	e := new(entry)
	if !clock.Fake() {
		e.wakeUp = make(chan struct{}, 1)
	}
	var err error
	if e.record, err = l.emptyRecord(); err != nil {
		return nil, err
	}
	for {
		v, err := t.refresh()
		if l.join(v, e, k) {
			return e, nil
		}
		if err == nil {
			err = t.grow(v, placeExtent) // which waits for the disk, and so under no mutex
		}
		if err != nil {
			e.record.cell.record.Store(e.record.stamp.freed())
			return nil, err
		}
	}
}

// join returns false if e would be the first of a list, and v has no slot for its place.
func (l Lock) join(v *view, e *entry, k kind) bool {
	t := l.group.table
	t.lists.mu.Lock()
	defer t.lists.mu.Unlock()
	e.place = place(k) | place(t.number)<<processShift | l.lockBits() | place(l.line().tickets.Add(1))<<ticketShift
	if l.group.Fair && !k.watches() {
		e.place |= insists
	}
	key := listKey{l.ID(), k}
	if e.list = t.lists.find(key); e.list == nil {
		if now := uint64(t.sys.wall()); t.follows() || t.home.heartbeat.Swap(now) > now { // the listener means to sleep long
			t.signal(t.home)
		}
		slot := l.claimSlot(v, e.awake())
		if slot == nil {
			return false
		}
		l.raise(e.place)
		e.list = &waitList{key: key, slot: slot}
		e.leads.Store(1)
		bucket := &t.lists.byBucket[key.id%placeBuckets]
		*bucket = append(*bucket, e.list)
		t.lists.count++
	}
	e.at = e.list.entries.PushBack(e)
	e.record.cell.wait.Store(uint64(e.place))
	if !t.lists.listening && e.wakeUp != nil {
		t.lists.listening = true
		t.enter()
		t.sys.spawn(func() { t.guarded(t.listen) })
	}
	return true
}

func (l Lock) claimSlot(v *view, p uint64) *atom.Uint64 {
	for _, extent := range v.places {
		slots := l.bucket(extent)
		for i := range slots {
			if slots[i].Load() == 0 && slots[i].CompareAndSwap(0, p) {
				return &slots[i]
			}
		}
	}
	return nil
}

// raise sets the line's hints for a place that is shown.
func (l Lock) raise(p place) {
	l.line().queued.Store(uint32(p>>ticketShift) | 1<<31)
	if p&insists != 0 {
		l.line().gate.Store(uint64(p))
	}
}

// show clears the flags that others have set on e's place, so that they wake it again.
func (l Lock) show(e *entry) {
	was := place(e.list.slot.Swap(uint64(e.place)))
	if was&stalled != 0 { // to new values: a scan that took it for stopped may yet lower the old ones
		l.raise(e.place&(1<<ticketShift-1) | place(l.line().tickets.Add(1))<<ticketShift)
	}
	if t := l.group.table; was&woken != 0 && was.kind().watches() {
		t.lists.mu.Lock()
		defer t.lists.mu.Unlock()
		e.list.wakeEach()
	}
}

// register enters a waiter in the word's wait count, or takes it out. If the word is
// broken, the next attempt says so.
func (l Lock) register(e *entry, wanted bool) {
	cell := &e.record.cell.record
	if is := record(cell.Load()).before() == registered; wanted && !is {
		l.recorded(cell, &word.Register)
	} else if is && !wanted {
		l.recorded(cell, &word.Deregister)
	}
}

// dequeue is a release too: it lets in those whom the waiter held back.
func (l Lock) dequeue(e *entry) {
	l.register(e, false)
	if l.group.table.lists.remove(e) {
		l.wake(waiterLeft)
	}
	// Last, so that a recovery finds the lock of every place, and of every hint left high.
	e.record.cell.wait.Store(0)
	e.record.cell.record.Store(e.record.stamp.freed())
}

// remove takes e out of its list, and reports whether it was the first.
func (all *lists) remove(e *entry) (first bool) {
	all.mu.Lock()
	defer all.mu.Unlock()
	first = e.leads.Load() != 0
	e.list.entries.Remove(e.at)
	switch {
	case e.list.entries.Len() == 0:
		bucket := &all.byBucket[e.list.key.id%placeBuckets]
		*bucket = slices.DeleteFunc(*bucket, func(wl *waitList) bool { return wl == e.list })
		all.count--
		e.list.slot.Store(0)
	case first:
		next := e.list.first()
		if was := place(e.list.slot.Swap(next.awake())); was&woken != 0 && was.kind().watches() {
			e.list.wakeEach()
		}
		next.leads.Store(1)
		next.wake()
	}
	return first
}

func (t *Table) wakeList(key listKey) {
	t.lists.mu.Lock()
	defer t.lists.mu.Unlock()
	if wl := t.lists.find(key); wl != nil {
		wl.first().wake()
	}
}
