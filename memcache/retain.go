package memcache

import (
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/proc"
	"github.com/larder/larder/memcache/internal/racy"
	"github.com/larder/larder/memcache/internal/tally"
)

// lookup retains key's value, as a hit or a miss.
//
// Counting references in the entry would make all readers of a hot key write
// to one cache line. So a reader prefers to put the entry in a slot of its own
// processor, like a hazard pointer, and counts only if that slot is taken.
//
//	retain:  fill the slot or raise the count;  back out if the entry is closed
//	release: free the slot or lower the count;  tell the writer if it is closed or parked
//	writer:  close, park or begin to overwrite; look at the count and the slots
//
// Each side writes before it reads, so at least one sees the other. The common
// case is one function because calls made it a sixth slower.
func (c *Cache[K, V]) lookup(key K) (Ref[V], bool) {
	hash := c.hasher.Sum(key)
	e := c.shard.table.Find(key, hash)
	if e == nil || e.Deadline() != nil && c.expired(e) {
		return c.lookupCounted(e)
	}
	e.MarkSlotted()
	p := proc.Pin()
	if p >= len(c.refs.stripes) {
		proc.Unpin()
		return c.lookupCounted(e)
	}
	s := &c.refs.stripes[p][hash%slotsPerStripe]
	g := s.generation.Load()
	if g%slotPhases != slotFree {
		proc.Unpin()
		return c.lookupCounted(e)
	}
	racy.Store(&s.entry, e)
	s.generation.Store(g + slotHeld)
	if e.Closing() {
		proc.Unpin()
		s.release(g)
		return c.lookupCounted(e)
	}
	c.tally.AddPinned(p, tally.Hit)
	proc.Unpin()
	e.RecordHit(c.ticks.Now())
	return Ref[V]{e.Value(), s, g}, true
}

// lookupCounted ends a lookup that found e, or nil, and cannot use a slot.
func (c *Cache[K, V]) lookupCounted(e *entry.Entry[K, V]) (Ref[V], bool) {
	if e != nil {
		e = c.retain(e)
	}
	if e == nil {
		c.tally.Add(tally.Miss)
		return Ref[V]{}, false
	}
	e.RecordHit(c.ticks.Now())
	c.tally.Add(tally.Hit)
	return c.refs.ticketFor(e), true
}

// retain returns e or, if e has been replaced, its successor, with a counted
// reference. It returns nil if the key has gone.
func (c *Cache[K, V]) retain(e *entry.Entry[K, V]) *entry.Entry[K, V] {
	e.Retain()
	if !e.Closing() && !c.expired(e) {
		return e
	}
	c.refs.release(e)
	s := c.lock()
	defer s.unlock()
	e = s.find(e.Key, e.Hash)
	if e == nil {
		return nil
	}
	return e.Retain()
}

// released is called when the last reference to a closed or parked entry has gone.
func (c *Cache[K, V]) released(e *entry.Entry[K, V]) {
	s := c.lock()
	defer s.unlock()
	s.released(e)
}
