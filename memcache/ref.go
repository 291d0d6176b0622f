package memcache

import (
	"math/bits"
	"runtime"
	"sync/atomic"

	"github.com/larder/larder/memcache/internal/proc"
)

// A Ref is a reference that retains a value. It may be copied and passed
// between goroutines; all the copies are the same reference, to be released
// once. A Ref that is never released keeps its value in the cache for good.
type Ref[V any] struct {
	value      V
	holder     holder
	generation uint64
}

// A holder is a slot, with its key type hidden.
type holder interface {
	release(generation uint64) bool
}

// Value returns the retained value, or the zero value for a zero Ref. After
// Release it returns the same value, which may have been finalized by then.
func (r Ref[V]) Value() V { return r.value }

// Release gives the reference up. If it was the last one to a value that has
// left the cache, or that no longer fits, the value is finalized before Release
// returns. Releasing again changes nothing and returns [ErrNotFound].
func (r Ref[V]) Release() error {
	if r.holder == nil {
		return errZeroRef
	}
	if !r.holder.release(r.generation) {
		return errReleased
	}
	return nil
}

// A slot stands for one reference at a time. Its generation moves on at each
// release, which is how a stale Ref is told from the slot's next holder.
//
// Counting references in the entry would make all readers of a hot key write
// to one cache line. So a reader rather puts the entry in a slot of its own
// processor's stripe, like a hazard pointer. If that slot is taken, it counts
// the reference in the entry after all, and uses a loose slot: a ticket.
//
//	retain:  fill the slot or raise the count;  back out if closing is set
//	release: clear the slot or lower the count; settle if closing or parked is set
//	writer:  set closing or parked;             look at the count and the slots
//
// Each side writes before it reads, so at least one sees the other.
type slot[K comparable, V any] struct {
	generation atomic.Uint64
	entry      atomic.Pointer[entry[K, V]]
	cache      *Cache[K, V]
}

// A ticket is a slot that no writer looks at, since its reference is counted.
type ticket[K comparable, V any] struct{ slot[K, V] }

// A stripe has the slots of one processor.
type stripe[K comparable, V any] struct {
	slots [slotsPerStripe]slot[K, V] // chosen by the entry's hash
	_     [cacheLine]byte
}

const (
	slotsPerStripe = 16
	maxStripes     = 64 // a writer may have to look at each
)

// makeStripes makes a power of two of them, and few for a tiny cache.
func (c *Cache[K, V]) makeStripes() {
	n := min(runtime.GOMAXPROCS(0), maxStripes)
	if c.limit.entries > 0 {
		n = min(n, c.limit.entries/4+1)
	}
	if c.limit.cost > 0 {
		n = int(min(int64(n), c.limit.cost/4+1))
	}
	c.stripes = make([]stripe[K, V], 1<<bits.Len(uint(n-1)))
	c.tally = proc.NewTally(len(c.stripes))
	for i := range c.stripes {
		for j := range slotsPerStripe {
			c.stripes[i].slots[j].cache = c
		}
	}
}

// retain returns a reference to e or, if e has been replaced, to its successor.
func (c *Cache[K, V]) retain(e *entry[K, V]) (Ref[V], bool) {
	var ref Ref[V]
	if e.state.Load()&slotted == 0 {
		e.state.Or(slotted)
	}
	s := &c.stripes[proc.ID()&(len(c.stripes)-1)]
	if slot := &s.slots[e.hash%slotsPerStripe]; slot.entry.CompareAndSwap(nil, e) {
		ref = Ref[V]{e.load(), slot, slot.generation.Load()}
	} else {
		ref = c.ticket(e.counted())
	}
	if e.state.Load()&closing == 0 && !c.expired(e) {
		return ref, true
	}
	ref.holder.release(ref.generation)
	if e = c.findCounted(e.key, e.hash); e == nil {
		return Ref[V]{}, false
	}
	return c.ticket(e), true
}

// findCounted returns key's entry with a counted reference, or nil.
func (c *Cache[K, V]) findCounted(key K, hash uint32) *entry[K, V] {
	c.mu.Lock()
	defer c.unlock()
	if e := c.findLocked(key, hash); e != nil {
		return e.counted()
	}
	return nil
}

// counted adds a reference to e's count and returns e.
func (e *entry[K, V]) counted() *entry[K, V] {
	if e.state.Add(oneRef) >= tooManyRefs {
		e.state.Or(leaked)
	}
	return e
}

func (c *Cache[K, V]) uncount(e *entry[K, V]) {
	if e.state.Add(^uint32(oneRef-1))&(closing|parked) != 0 {
		c.settle(e)
	}
}

// ticket turns a counted reference into a Ref.
func (c *Cache[K, V]) ticket(e *entry[K, V]) Ref[V] {
	t, ok := c.tickets.Get().(*ticket[K, V])
	if !ok {
		t = new(ticket[K, V])
		t.cache = c
	}
	t.entry.Store(e)
	return Ref[V]{e.load(), t, t.generation.Load()}
}

// vacate empties s and returns its entry, or nil if generation is past.
func (s *slot[K, V]) vacate(generation uint64) *entry[K, V] {
	if !s.generation.CompareAndSwap(generation, generation+1) {
		return nil
	}
	return s.entry.Swap(nil)
}

func (s *slot[K, V]) release(generation uint64) bool {
	e := s.vacate(generation)
	if e != nil && e.state.Load()&(closing|parked) != 0 {
		s.cache.settle(e)
	}
	return e != nil
}

func (t *ticket[K, V]) release(generation uint64) bool {
	e := t.vacate(generation)
	if e != nil {
		t.cache.tickets.Put(t)
		t.cache.uncount(e)
	}
	return e != nil
}

func (c *Cache[K, V]) retained(e *entry[K, V]) bool {
	state := e.state.Load()
	if state >= leaked {
		return true
	}
	if state&slotted != 0 {
		for i := range c.stripes {
			if c.stripes[i].slots[e.hash%slotsPerStripe].entry.Load() == e {
				return true
			}
		}
	}
	return false
}

// settle does what was put off because e was retained. If it still is, the
// other holder will come here in turn.
func (c *Cache[K, V]) settle(e *entry[K, V]) {
	if c.retained(e) {
		return
	}
	c.mu.Lock()
	defer c.unlock()
	switch e.place.zone() {
	case gone:
		c.finishLocked(e)
	case aside:
		if !c.retained(e) {
			c.enqueueLocked(e, &c.policy.hot) // it has just been in use
			c.makeRoomLocked()
		}
	}
}
