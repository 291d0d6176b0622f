package memcache

import (
	"math/bits"
	"runtime"
	"sync/atomic"

	"github.com/larder/larder/memcache/internal/proc"
	"github.com/larder/larder/memcache/internal/racy"
)

// A slot stands for one reference at a time, as a ticket does, but takes two
// atomic instructions in all and leaves the entry's cache line alone.
//
// Only a goroutine pinned to the slot's processor fills it. Anyone may free it.
type slot[K comparable, V any] struct {
	generation atomic.Uint64 // only grows; its low bits are the phase
	entry      *entry[K, V]  // shared through package racy; nil unless held, or about to be
	cache      *Cache[K, V]
	processor  int
}

// The phases of a slot.
const (
	slotFree = iota
	slotHeld
	slotClearing // by another processor
	slotPhases   = 4
)

// A stripe has the slots of one processor. An entry's hash picks among them.
type stripe[K comparable, V any] [slotsPerStripe]slot[K, V]

const (
	slotsPerStripe = 16
	maxStripes     = 64 // a writer may have to look at each
)

// makeStripes makes a power of two of them, and few for a tiny cache.
// Processors that get none count their references.
func (c *Cache[K, V]) makeStripes() {
	n := min(runtime.GOMAXPROCS(0), maxStripes)
	for _, limit := range []int64{int64(c.limit.entries), c.limit.cost} {
		if limit > 0 {
			n = int(min(int64(n), limit/8+1))
		}
	}
	c.stripes = make([]*stripe[K, V], 1<<bits.Len(uint(n-1)))
	c.tally = make(tally, len(c.stripes))
	for i := range c.stripes {
		c.stripes[i] = new(stripe[K, V]) // on its own, so that it is aligned to cache lines
		for j := range slotsPerStripe {
			c.stripes[i][j].cache, c.stripes[i][j].processor = c, i
		}
	}
}

// lookup retains key's value, as a hit or a miss.
//
// Counting references in the entry would make all readers of a hot key write
// to one cache line. So a reader rather puts the entry in a slot of its own
// processor, like a hazard pointer, and counts only if that slot is taken.
//
//	retain:  fill the slot or raise the count;  back out if closing is set
//	release: free the slot or lower the count;  settle if closing or parked is set
//	writer:  set closing, parked or writing;    look at the count and the slots
//
// Each side writes before it reads, so at least one sees the other. The common
// case is one function because calls made it a sixth slower.
func (c *Cache[K, V]) lookup(key K) (Ref[V], bool) {
	hash := c.hasher.Sum(key)
	e := c.table.Load().find(key, hash)
	if e == nil || e.timed() && c.expired(e) {
		return c.lookupCounted(e)
	}
	if e.state.Load()&slotted == 0 {
		e.state.Or(slotted)
	}
	p := proc.Pin()
	if p >= len(c.stripes) {
		proc.Unpin()
		return c.lookupCounted(e)
	}
	s := &c.stripes[p][hash%slotsPerStripe]
	g := s.generation.Load()
	if g%slotPhases != slotFree {
		proc.Unpin()
		return c.lookupCounted(e)
	}
	racy.Store(&s.entry, e)
	s.generation.Store(g + slotHeld)
	if e.state.Load()&closing != 0 {
		proc.Unpin()
		s.release(g)
		return c.lookupCounted(e)
	}
	c.tally.addPinned(p, hit)
	proc.Unpin()
	e.touch(c.clock.now())
	return Ref[V]{e.load(), s, g}, true
}

func (s *slot[K, V]) release(g uint64) bool {
	// At home, nobody can fill the slot between its freeing and its clearing.
	home, next := proc.Pin() == s.processor, g+slotClearing
	if home {
		next = g + slotPhases
	}
	if !s.generation.CompareAndSwap(g+slotHeld, next) {
		proc.Unpin()
		return false
	}
	e := racy.Load(&s.entry)
	racy.Clear(&s.entry)
	if !home {
		s.generation.Store(g + slotPhases)
	}
	proc.Unpin()
	if e.state.Load()&(closing|parked) != 0 {
		s.cache.settle(e)
	}
	return true
}

// inSlot reports whether a slot holds e, or is about to.
func (c *Cache[K, V]) inSlot(e *entry[K, V]) bool {
	for _, stripe := range c.stripes {
		s := &stripe[e.hash%slotsPerStripe]
		if s.generation.Load()%slotPhases == slotHeld && racy.Load(&s.entry) == e {
			return true
		}
	}
	return false
}
